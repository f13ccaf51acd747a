"""train: learn, score, and write the run with its report."""

import argparse
import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lorentz_gym.agents.runs import DESCRIPTION, Run, load_run
from lorentz_gym.agents.settings import settings_for
from lorentz_gym.agents.training import Watcher, resume, train
from lorentz_gym.cli import report
from lorentz_gym.cli.inputs import pairs, settings_of, unused_folder
from lorentz_gym.cli.output import Output, Table, progress_bar, status_line
from lorentz_gym.cli.standings import Standing, remarks, solution_data, standings
from lorentz_gym.envs.rendering import plain_text
from lorentz_gym.physics.catalog import load_system
from lorentz_gym.physics.errors import InputError
from lorentz_gym.physics.system import System
from lorentz_gym.physics.threads import thread_limit
from lorentz_gym.theory_baselines import solve

_KEYWORDS = (
    "observation",
    "backend",
    "particles",
    "cycles",
)  # of the environment: --set takes them


def run(args: argparse.Namespace) -> Output:
    began = time.monotonic()
    with thread_limit(args.threads), status_line() as progress:
        with _training_bar() as watcher:
            options = {
                "device": args.device,
                "threads": args.threads,
                "watcher": watcher,
                "progress": progress,
            }
            if (folder := _folder_to_resume(args)) is not None:
                finished = resume(folder, **options)
            else:
                system, settings = _requested(args, load_system("Ring"))
                agent, seed = args.agent or "ppo", args.seed or 0
                out = args.out or unused_folder(system.name, agent, f"seed{seed}")
                finished = train(system, out, agent=agent, seed=seed, settings=settings, **options)
        system, result = finished.system, dict(finished.result or {})
        own_period = finished.observation_mode == "moments" and not system.is_transition
        free_period = own_period and system.has_density
        if system.has_density and result["best"] is None:  # training has warned why
            return Output(
                result, f"Saved the run in {finished.folder}, with the value {result['value']:.6g}."
            )
        solution = solve(system, free_period=free_period, progress=progress)
    entries = [Standing(finished.agent, result["value"], result["stderr"], result["score"])]
    table, notes = standings(system, solution, entries), remarks(system, entries)
    with plain_text():
        sections = [
            report.result_section(table),
            *report.figure_sections(
                system, solution, {finished.agent: finished}, {finished.agent: finished.protocol}
            ),
            report.system_section(system),
            _settings_section(finished),
        ]
        page = report.write_report(
            finished.folder,
            f"{finished.agent} on {system.name}",
            system.description,
            sections,
            notes,
        )
    data = result | {"training_seconds": result["seconds"], "seconds": time.monotonic() - began}
    data |= {"run": str(finished.folder), "report": str(page), **solution_data(solution)}
    return Output(
        data,
        "\n".join([str(table), "", *notes, f"Saved the run in {finished.folder}. Open {page}"]),
    )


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


def _settings_section(run: Run) -> report.Section:
    rows = {"seed": run.seed, **dataclasses.asdict(run.settings), **run.versions}
    return report.Section(
        "Settings and versions", table=Table(("name", "value"), list(rows.items()))
    )
