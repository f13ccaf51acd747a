"""Runs and protocols, set against each other and the references."""

import statistics
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from lorentz_gym.agents.runs import Run
from lorentz_gym.agents.scoring.score import Score
from lorentz_gym.envs.rendering import plain_text
from lorentz_gym.physics.ledger import Ledger
from lorentz_gym.physics.system import System
from lorentz_gym.reports import pages
from lorentz_gym.reports.references import solution_data
from lorentz_gym.reports.standings import Standing, remarks, standings
from lorentz_gym.reports.tables import Table
from lorentz_gym.runtime.files import write_csv
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.theory_baselines import solve


def write_comparison(
    system: System,
    scores: Mapping[str, Score],
    folder: Path,
    *,
    runs: Mapping[str, Run],
    progress: Progress = silent,
) -> pages.Report:
    """Write `report.html` and `comparison.csv` into `folder`."""
    solution = solve(system, progress=progress)
    # Show the best of any period if it is what some entry was scored against.
    if solution.best and any(
        score.best not in (None, solution.best.played) for score in scores.values()
    ):
        solution = solve(system, free_period=True, progress=progress)
    ranked = [Standing(label, s.value, s.stderr, s.score) for label, s in scores.items()]
    rows = [_row(label, score) for label, score in scores.items()]
    table, spread = _table(standings(system, solution, ranked), rows), _spread(runs, scores)
    write_csv(folder / "comparison.csv", rows)
    notes, tables = remarks(system, ranked), [table]
    with plain_text():
        sections = [pages.result_section(table)]
        if spread:
            tables.append(Table(list(spread[0]), [list(group.values()) for group in spread]))
            sections.append(
                pages.Section(
                    "Spread over seeds", "Runs with the same agent and settings.", tables[1]
                )
            )
        protocols = {label: score.protocol for label, score in scores.items()}
        sections += [
            *pages.figure_sections(system, solution, runs, protocols),
            pages.system_section(system),
        ]
        page = pages.write_report(
            folder, f"Comparison on {system.name}", system.description, sections, notes
        )
    return pages.Report(
        page, tables, notes, {"entries": rows, "spread": spread, **solution_data(solution)}
    )


def _row(label: str, score: Score) -> dict[str, Any]:
    headline = {"entry": label, "value": score.value, "stderr": score.stderr, "score": score.score}
    return headline | {
        "best": score.best,
        "efficiency": score.ledger.efficiency,
        **asdict(score.ledger),
    }


def _table(narrow: Table, rows: list[dict[str, Any]]) -> Table:
    """The standings, with the best that each entry was scored against, and its ledger."""
    names = ["best", "efficiency", *(field.name for field in fields(Ledger))]
    extras = [[row[name] for name in names] for row in rows]
    extras += [[None] * len(names)] * (len(narrow.rows) - len(rows))
    return Table(
        [*narrow.header, *names],
        [[*row, *extra] for row, extra in zip(narrow.rows, extras, strict=True)],
    )


def _spread(runs: Mapping[str, Run], scores: Mapping[str, Score]) -> list[dict[str, Any]]:
    groups = defaultdict(list)
    for label, run in runs.items():
        groups[run.agent, run.settings, run.system.fingerprint].append(scores[label])
    spread = []
    for (agent, *_), members in groups.items():
        if len(members) > 1:
            of = "value" if members[0].score is None else "score"
            values = [getattr(member, of) for member in members]
            summary = {
                "median": statistics.median(values),
                "lowest": min(values),
                "highest": max(values),
            }
            spread.append({"agent": agent, "runs": len(values), "of": of, **summary})
    return spread
