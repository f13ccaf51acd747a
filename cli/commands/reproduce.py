"""reproduce: measured against predicted for each claim of the paper, with its figure."""

import argparse

from lorentz_gym.cli.inputs import unused_folder
from lorentz_gym.cli.output import Output, status_line
from lorentz_gym.reports.paper import reproduce, statement


def run(args: argparse.Namespace) -> Output:
    with status_line() as progress:
        report = reproduce(args.out or unused_folder("paper"), args.claims, progress=progress)
    claims = zip(report.data["claims"], report.tables, strict=True)
    parts = [f"{name}: {statement(name)}\n{table}" for name, table in claims]
    text = "\n\n".join([*parts, *report.notes, f"Open {report.page}"])
    return Output(report.data | {"report": str(report.page)}, text, int(bool(report.notes)))
