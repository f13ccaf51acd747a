"""Many runs: systems × parameter values × agents × seeds, in local processes or on Ray."""

import collections
import itertools
import math
import multiprocessing
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from lorentz_gym.agents import runs
from lorentz_gym.agents.learners.settings import settings_for
from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.errors import InputError, LorentzGymError, require_count
from lorentz_gym.runtime.files import folder_name, write_csv
from lorentz_gym.runtime.threads import map_threads

RETRIES = 2  # of a job whose worker died
RESULTS = "results.csv"


@dataclass(frozen=True)
class Job:
    system: System
    agent: str
    seed: int
    settings: Mapping[str, Any] = field(default_factory=dict)
    varied: str = ""  # the swept parameters, as text

    @property
    def name(self) -> str:
        """Its folder. A system's name is the user's text, so only harmless characters are kept."""
        return folder_name(self.system.name, self.varied, self.agent, f"seed{self.seed}")


# Runs one job in a folder, and raises if that fails.
Runner = Callable[[Job, Path], None]


def expand(
    systems: Sequence[SystemLike],
    agents: Sequence[str],
    seeds: Sequence[int],
    values: Mapping[str, Sequence[float]],
    settings: Mapping[str, Any],
) -> Iterator[Job]:
    """Every combination. A mistake in any of them is raised now, before a job starts."""
    require_count(
        "The number of jobs",
        len(systems) * len(agents) * len(seeds) * math.prod(map(len, values.values())),
        100_000,
    )
    for source, combination in itertools.product(systems, itertools.product(*values.values())):
        parameters = dict(zip(values, combination, strict=True))
        system = load_system(source, **parameters)
        varied = " ".join(f"{name}={system.parameters[name]:.12g}" for name in parameters)
        for agent in agents:
            settings_for(agent, system, settings)
            for seed in seeds:
                yield Job(
                    system, agent, require_count("seed", seed, 2**31 - 1, least=0), settings, varied
                )


def run_job(job: Job, folder: Path) -> None:
    """Train on one core, or go on with what an earlier attempt left in `folder`."""
    from lorentz_gym.agents.training import (
        resume,
        train,  # torch is for the workers only
    )

    if (folder / runs.DESCRIPTION).exists():
        resume(folder, threads=1)
    else:
        train(job.system, folder, agent=job.agent, seed=job.seed, settings=job.settings, threads=1)


def run_locally(job: Job, folder: Path) -> None:
    """Each attempt has a process to itself, so that its death takes no other job with it."""
    for _ in range(1 + RETRIES):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
            try:
                return worker.submit(run_job, job, folder).result()
            except BrokenProcessPool:
                continue
    raise LorentzGymError(f"Its worker died {1 + RETRIES} times. It may have run out of memory.")


def _earlier_run(job: Job, folder: Path) -> runs.Run | None:
    if not (folder / runs.DESCRIPTION).exists():
        return None
    run = runs.load_run(folder)
    wanted = asdict(settings_for(job.agent, job.system, job.settings))
    if run.system.fingerprint != job.system.fingerprint or asdict(run.settings) != wanted:
        raise InputError(
            f"{folder} holds a run of another system or other settings. Choose another --out."
        )
    return run


def sweep(
    jobs: Sequence[Job],
    out: Path,
    workers: int,
    runner: Runner = run_locally,
    finished: Callable[[Mapping[str, Any]], None] = lambda row: None,
) -> list[dict[str, Any]]:
    """Run what `out` lacks of `jobs`. Returns a row for each, which results.csv also holds."""
    for name, count in collections.Counter(job.name.casefold() for job in jobs).items():
        if count > 1:
            raise InputError(
                f"{count} jobs are called {name}. Drop the repeat, or give systems their own names."
            )

    def attempt(job: Job) -> dict[str, Any]:
        folder, result, error = out / job.name, dict[str, Any](), ""
        try:
            if (run := _earlier_run(job, folder)) is None or run.result is None:
                runner(job, folder)
            result = dict(runs.load_run(folder).result or {})
        except Exception as failure:  # one job's failure, of whatever kind, must not cost the rest
            error = str(failure) if isinstance(failure, LorentzGymError) else repr(failure)
        row = {
            "system": job.system.name,
            "parameters": job.varied,
            "agent": job.agent,
            "seed": job.seed,
        }
        row |= {key: result.get(key) for key in ("score", "value", "best", "steps", "seconds")}
        finished(row := row | {"error": error})
        return row

    rows = map_threads(attempt, jobs, workers)
    write_csv(out / RESULTS, rows)
    return rows
