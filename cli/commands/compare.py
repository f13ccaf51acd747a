"""compare: runs and protocol files against each other and the references."""

import argparse

from lorentz_gym.agents.runs import DESCRIPTION, Run
from lorentz_gym.agents.scoring.score import score_policy
from lorentz_gym.cli.inputs import entry_of, system_of, unused_folder
from lorentz_gym.cli.output import Output, status_line
from lorentz_gym.reports.comparison import write_comparison
from lorentz_gym.runtime.errors import InputError
from lorentz_gym.runtime.files import output_folder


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
        report = write_comparison(system, scores, folder, runs=runs, progress=progress)
    return Output(report.data | {"report": str(report.page)}, f"{report}\n\nOpen {report.page}")
