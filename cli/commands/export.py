"""export: a run as a Stable-Baselines3 zip."""

import argparse

from lorentz_gym.agents.export import export_zip
from lorentz_gym.agents.runs import load_run
from lorentz_gym.cli.inputs import new_file
from lorentz_gym.cli.output import Output


def run(args: argparse.Namespace) -> Output:
    stored = load_run(args.run)
    export_zip(stored, path := new_file(args.out or args.run / "model.zip"))
    return Output({"file": str(path)}, f"Wrote {path}, for {stored.agent.upper()}.load")
