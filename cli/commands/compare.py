"""compare: runs and protocol files against each other and the references."""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from lorentz_gym.agents.runs import DESCRIPTION, Run
from lorentz_gym.agents.scoring.score import Score, score_policy
from lorentz_gym.cli.inputs import entry_of, system_of, unused_folder
from lorentz_gym.cli.output import Output, status_line
from lorentz_gym.envs.rendering import plain_text
from lorentz_gym.physics.ledger import Ledger
from lorentz_gym.reports import pages
from lorentz_gym.reports.references import solution_data
from lorentz_gym.reports.standings import Standing, remarks, standings
from lorentz_gym.reports.tables import Table
from lorentz_gym.runtime.errors import InputError
from lorentz_gym.runtime.files import output_folder, write_csv
from lorentz_gym.theory_baselines import solve


def run(args: argparse.Namespace) -> Output:
    system = system_of(args)
    entries = {str(path): entry_of(path, system, args.clip) for path in args.entries}
    if args.out and (args.out / DESCRIPTION).exists():
        raise InputError(f"{args.out} is a run, whose report would be lost. Choose another --out.")
    folder = output_folder(args.out or unused_folder(system.name, "comparison"))
    runs = {label: entry for label, (_, entry) in entries.items() if isinstance(entry, Run)}
    with status_line() as progress:
        scores = {
            label: score_policy(*entry, split=True, progress=progress)
            for label, entry in entries.items()
        }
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
    data = {"entries": rows, "spread": spread, "report": str(page), **solution_data(solution)}
    return Output(data, "\n\n".join([*map(str, tables), *notes, f"Open {page}"]))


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
