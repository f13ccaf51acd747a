"""train: learn, score, and write the run with its report."""

import argparse
import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lorentz_gym.agents.learners.settings import settings_for
from lorentz_gym.agents.runs import DESCRIPTION, Run, load_run
from lorentz_gym.agents.training import Watcher, resume, train
from lorentz_gym.cli.inputs import pairs, settings_of, unused_folder
from lorentz_gym.cli.output import Output, progress_bar, status_line
from lorentz_gym.envs.rendering import plain_text
from lorentz_gym.physics.catalog import load_system
from lorentz_gym.physics.system import System
from lorentz_gym.reports import pages
from lorentz_gym.reports.references import solution_data
from lorentz_gym.reports.standings import Standing, remarks, standings
from lorentz_gym.reports.tables import Table
from lorentz_gym.runtime.errors import InputError
from lorentz_gym.runtime.progress import Progress
from lorentz_gym.runtime.threads import thread_limit
from lorentz_gym.theory_baselines import solve

# Keywords of the environment, which --set takes too.
_KEYWORDS = ("observation", "backend", "particles", "cycles")


def run(args: argparse.Namespace) -> Output:
    began = time.monotonic()
    with thread_limit(args.threads), status_line() as progress:
        finished = _trained(args, progress)
        system, result = finished.system, dict(finished.result or {})
        if system.has_density and result["best"] is None:  # its density was refused, with a warning
            data, text = (
                dict[str, Any](),
                f"Saved the run in {finished.folder}. Value: {result['value']:.6g}",
            )
        else:
            data, text = _reported(finished, progress)
    timing = {"training_seconds": result["seconds"], "seconds": time.monotonic() - began}
    return Output(result | timing | data | {"run": str(finished.folder)}, text)


def _trained(args: argparse.Namespace, progress: Progress) -> Run:
    with _training_bar() as watcher:
        options = {"device": args.device, "threads": args.threads}
        options |= {"watcher": watcher, "progress": progress}
        if (folder := _folder_to_resume(args)) is not None:
            return resume(folder, **options)
        system, settings = _requested(args, load_system("Ring"))
        agent, seed = args.agent or "ppo", args.seed or 0
        out = args.out or unused_folder(system.name, agent, f"seed{seed}")
        return train(system, out, agent=agent, seed=seed, settings=settings, **options)


def _reported(run: Run, progress: Progress) -> tuple[dict[str, Any], str]:
    """Write the report, and return the references as data and the table as text."""
    system, agent, result = run.system, run.agent, run.result or {}
    own_period = run.observation_mode == "moments" and not system.is_transition
    solution = solve(system, free_period=own_period and system.has_density, progress=progress)
    entries = [Standing(agent, result["value"], result["stderr"], result["score"])]
    table, notes = standings(system, solution, entries), remarks(system, entries)
    with plain_text():
        sections = [
            pages.result_section(table),
            *pages.figure_sections(system, solution, {agent: run}, {agent: run.protocol}),
            pages.system_section(system),
            _settings_section(run),
        ]
        title = f"{agent} on {system.name}"
        page = pages.write_report(run.folder, title, system.description, sections, notes)
    lines = [str(table), "", *notes, f"Saved the run in {run.folder}. Open {page}"]
    return {"report": str(page), **solution_data(solution)}, "\n".join(lines)


def _requested(args: argparse.Namespace, default: System) -> tuple[System, dict[str, object]]:
    values = pairs(args.set)
    settings = {name: values.pop(name) for name in _KEYWORDS if name in values}
    return load_system(args.env or default, **values), settings | settings_of(args)


def _folder_to_resume(args: argparse.Namespace) -> Path | None:
    """None if there is nothing to resume, as after a kill before the run's first file."""
    if args.resume is None:
        return None
    folder: Path | None = Path(args.resume) if args.resume else args.out
    if folder is None:
        raise InputError("--resume does not say which run. Write --resume DIR.")
    if not args.resume and not (folder / DESCRIPTION).exists():
        return None
    stored = load_run(folder)
    system, settings = _requested(args, stored.system)
    wanted = settings_for(stored.agent, system, dataclasses.asdict(stored.settings) | settings)
    for what, same in {
        "agent": args.agent in (None, stored.agent),
        "seed": args.seed in (None, stored.seed),
        "system": system.fingerprint == stored.system.fingerprint,
        "settings": wanted == stored.settings,
    }.items():
        if not same:
            raise InputError(
                f"The run {folder} differs in its {what}, which cannot change. "
                f"Give just --resume {folder}."
            )
    return folder


@contextmanager
def _training_bar() -> Iterator[Watcher]:
    with progress_bar(
        desc="training", unit=" steps", unit_scale=True, delay=0.5, position=0
    ) as bar:

        def watch(steps: int, total: int, value: float | None) -> None:
            bar.total = total
            bar.set_postfix_str(f"value {value:.4g}", refresh=False)
            bar.update(min(steps, total) - bar.n)
            if steps >= total:
                bar.close()

        yield watch


def _settings_section(run: Run) -> pages.Section:
    rows = {"seed": run.seed, **dataclasses.asdict(run.settings), **run.versions}
    return pages.Section(
        "Settings and versions", table=Table(("name", "value"), list(rows.items()))
    )
