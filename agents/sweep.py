"""Many runs: systems × parameter values × agents × seeds, in local processes or on Ray."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lorentz_gym.agents import runs
from lorentz_gym.agents.jobs import Job, Workers, failure_text
from lorentz_gym.agents.learners.settings import settings_for
from lorentz_gym.agents.processes import LocalWorkers
from lorentz_gym.agents.scoring.baselines import COLUMNS, Row
from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.errors import InputError, require_count
from lorentz_gym.runtime.interrupts import sigterm_interrupts

ATTEMPTS = 3  # at a job whose worker dies
RESULTS = "results.csv"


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
        limits.JOBS,
    )
    for source, combination in itertools.product(systems, itertools.product(*values.values())):
        parameters = dict(zip(values, combination, strict=True))
        system = load_system(source, **parameters)
        varied = " ".join(f"{name}={system.parameters[name]:.12g}" for name in parameters)
        for agent in agents:
            settings_for(agent, system, settings)
            for seed in seeds:
                yield Job(
                    system,
                    agent,
                    require_count("seed", seed, runs.LARGEST_SEED, least=0),
                    settings,
                    varied,
                )


def sweep(
    jobs: Sequence[Job],
    out: Path,
    at_once: int,
    workers: Workers | None = None,
    finished: Callable[[Row], None] = lambda row: None,
) -> list[Row]:
    """Run what `out` lacks of `jobs`, `at_once` at a time. Returns a row for each job.

    After Ctrl-C or SIGTERM the workers save and end, before the interrupt is raised.
    """
    for name, count in collections.Counter(job.name.casefold() for job in jobs).items():
        if count > 1:
            raise InputError(
                f"{count} jobs are called {name}. Drop the repeat, or give systems their own names."
            )
    workers, rows = workers or LocalWorkers(), {}
    with sigterm_interrupts():
        try:
            for job, error in _ended_jobs(jobs, out, at_once, workers):
                rows[job.name] = _row(job, out / job.name, error)
                finished(rows[job.name])
        except KeyboardInterrupt as interrupt:
            raise type(interrupt)(
                f"{len(rows)} of {len(jobs)} jobs have ended. The same command goes on from here."
            ) from None
        finally:
            workers.stop()
    return [rows[job.name] for job in jobs]


def _ended_jobs(
    jobs: Sequence[Job], out: Path, at_once: int, workers: Workers
) -> Iterator[tuple[Job, str]]:
    """Each job as it ends, with what went wrong, if anything did."""
    waiting, running, deaths = collections.deque(jobs), 0, collections.Counter[str]()
    while waiting or running:
        if waiting and running < at_once:
            job = waiting.popleft()
            try:
                if _is_finished(job, out / job.name):
                    yield job, ""
                else:
                    workers.start(job, out / job.name)
                    running += 1
            except Exception as failure:  # it must not cost the other jobs
                yield job, failure_text(failure)
            continue
        for job, error, worker_died in workers.wait():
            running -= 1
            deaths[job.name] += worker_died
            if not worker_died:
                yield job, error
            elif deaths[job.name] < ATTEMPTS:
                waiting.appendleft(job)
            else:
                cause = error or "It may have run out of memory."
                yield job, f"Its worker died {ATTEMPTS} times. {cause} Try fewer --workers."


def _is_finished(job: Job, folder: Path) -> bool:
    if not (folder / runs.DESCRIPTION).exists():
        return False
    run, settings = runs.load_run(folder), settings_for(job.agent, job.system, job.settings)
    if differing := runs.difference(run, job.system, job.agent, job.seed, settings):
        raise InputError(f"{folder} holds a run with {differing}. Choose another --out.")
    return run.result is not None


def _row(job: Job, folder: Path, error: str) -> Row:
    result: Mapping[str, Any] = {}
    if not error:
        try:
            result = runs.load_run(folder).result or {}
        except InputError as failure:
            error = str(failure)
    row = {
        "system": job.system.name,
        "parameters": job.varied,
        "agent": job.agent,
        "seed": job.seed,
    }
    return {column: result.get(column) for column in COLUMNS} | row | {"error": error}
