"""The table that sets results against a system's references."""

from collections.abc import Sequence
from typing import NamedTuple

from lorentz_gym.agents.scoring.score import SUSPICIOUS_SCORE, relative
from lorentz_gym.physics.system import System
from lorentz_gym.reports.references import named_references
from lorentz_gym.reports.tables import Table, with_error
from lorentz_gym.theory_baselines import Solution
from lorentz_gym.theory_baselines.lorentz.optimal import obstacle


class Standing(NamedTuple):
    label: str
    value: float
    stderr: float = 0.0
    score: float | None = None


def standings(system: System, solution: Solution, entries: Sequence[Standing] = ()) -> Table:
    """Entries first. References are scored against the best at the widest choice of period."""
    top = solution.best_free_period or solution.best
    rows = list(entries)
    for label, played in named_references(system, solution).items():
        score = relative(system, played.played, top.played) if top else None
        rows.append(
            Standing(
                label + ("" if played.converged else " (NOT CONVERGED)"),
                played.played,
                played.stderr,
                score,
            )
        )
        if solution.lorentz is not None and played is solution.lorentz:
            rows.append(Standing("Lorentz, predicted", solution.lorentz.predicted))
    if solution.bound is not None:
        rows.append(Standing("bound", solution.bound))
    return Table(
        (system.name, "total" if system.is_transition else "per unit time", "score"),
        [(row.label, with_error(row.value, row.stderr), score_text(row.score)) for row in rows],
    )


def score_text(score: float | None) -> str | None:
    return None if score is None else f"{score:.4f}"


def remarks(system: System, entries: Sequence[Standing]) -> list[str]:
    """What a reader must know before quoting the table."""
    notes = [
        f"{entry.label} scores {entry.score:.4f}: it has found a better optimum than "
        "the best known, uses a finer time grid, or has met a fault. "
        "Check it with evaluate --backend particles."
        for entry in entries
        if entry.score is not None and entry.score > SUSPICIOUS_SCORE
    ]
    if not system.has_density:
        notes.append(
            "This system has no density back end, so it has no best protocol and no scores."
        )
    return [*notes, *filter(None, [obstacle(system)])]
