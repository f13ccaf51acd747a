"""The table that sets results against a system's references."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lorentz_gym.agents.evaluation import SUSPICIOUS_SCORE, relative
from lorentz_gym.cli.output import Table, with_error
from lorentz_gym.physics.system import System
from lorentz_gym.theory_baselines import Played, Solution
from lorentz_gym.theory_baselines.lorentz import obstacle


class Standing(NamedTuple):
    label: str
    value: float
    stderr: float = 0.0
    score: float | None = None


def named_references(system: System, solution: Solution) -> dict[str, Played]:
    """The reference protocols that exist, best last."""
    free, lorentz = solution.best_free_period, solution.lorentz
    named = {
        "linear ramp" if system.is_transition else "constant speed": solution.baseline,
        "Lorentz curve alone": lorentz and lorentz.without_eta,
        "Lorentz, played": lorentz,
        "best known": solution.best,
        f"best known, any period ({len(free.protocol) if free else 0} steps)": free,
    }
    return {label: played for label, played in named.items() if played is not None}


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


def solution_data(solution: Solution) -> dict[str, Any]:
    """The references, for --json."""

    def data(played: Played | None) -> dict[str, Any] | None:
        if played is None:
            return None
        period = {"steps": len(played.protocol), "duration": played.protocol.duration}
        return {
            "played": played.played,
            "stderr": played.stderr,
            "converged": played.converged,
            **period,
        }

    lorentz = solution.lorentz
    extras = (
        {"predicted": lorentz.predicted, "without_eta": lorentz.without_eta.played}
        if lorentz
        else {}
    )
    return {
        "bound": solution.bound,
        "baseline": data(solution.baseline),
        "lorentz": (data(lorentz) or {}) | extras or None,
        "best": data(solution.best),
        "best_free_period": data(solution.best_free_period),
    }
