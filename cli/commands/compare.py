"""compare: runs and protocol files against each other and the references."""

import argparse

from lorentz_gym.cli.inputs import entry_of, system_of, unused_folder
from lorentz_gym.cli.output import Output, status_line
from lorentz_gym.reports.comparison import write_comparison


def run(args: argparse.Namespace) -> Output:
    system = system_of(args)
    entries = {str(path): entry_of(path, system, args.clip)[1] for path in args.entries}
    folder = args.out or unused_folder(system.name, "comparison")
    with status_line() as progress:
        report = write_comparison(system, entries, folder, progress=progress)
    return Output(report.data | {"report": str(report.page)}, f"{report}\n\nOpen {report.page}")
