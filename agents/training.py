"""Train a learner into a run folder, with checkpoints from which it can go on."""

import contextlib
import dataclasses
import functools
import importlib.util
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import torch
from threadpoolctl import threadpool_limits

from lorentz_gym.agents import runs
from lorentz_gym.agents.learners.checkpoint import Checkpoint
from lorentz_gym.agents.learners.learner import Learner, checked_device, make_learner
from lorentz_gym.agents.learners.settings import settings_for
from lorentz_gym.agents.runs import Run, load_run
from lorentz_gym.agents.scoring.rollout import Rollout
from lorentz_gym.agents.scoring.score import score_policy
from lorentz_gym.envs.task import Task
from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.ensembles import has_fast_density
from lorentz_gym.physics.protocol_file import write_protocol
from lorentz_gym.physics.survey import with_stated_frame
from lorentz_gym.runtime.errors import InputError, NumericalError, require_count
from lorentz_gym.runtime.files import output_folder
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.threads import thread_count, thread_limit

_CHECKPOINTS = 20
_LONGEST_GAP = 60.0  # seconds between checkpoints
# Called after each update with the steps so far, the total, and the latest value if there is one.
Watcher = Callable[[int, int, float | None], None]


def train(
    system: SystemLike,
    out: str | os.PathLike[str],
    *,
    agent: str = "ppo",
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    device: str = "cpu",
    threads: int | None = None,
    watcher: Watcher | None = None,
    progress: Progress = silent,
) -> Run:
    """Train `agent` on `system`, score it, and save the run in `out`, which must be new or empty.

    `settings` override the agent's defaults. Ctrl-C saves a checkpoint before it interrupts.
    """
    system = with_stated_frame(load_system(system))
    chosen = settings_for(agent, system, settings)
    seed = require_count("seed", seed, 2**31 - 1, least=0)
    run = Run(Path(out), system, agent, chosen, seed, runs.library_versions(), None, None)
    _require_unused(run.folder)
    with _thread_limits(threads):
        learner = _learner_of(run, device, threads)  # may refuse, so it comes before the folder
        with _locked(output_folder(run.folder)):
            _require_unused(run.folder)
            runs.save_description(run)
            return _TrainingLoop(run, learner, threads, watcher).finish(progress)


def resume(
    folder: str | os.PathLike[str],
    *,
    device: str = "cpu",
    threads: int | None = None,
    watcher: Watcher | None = None,
    progress: Progress = silent,
) -> Run:
    """Go on from a run's last checkpoint. A finished run is returned as it is."""
    if (run := load_run(folder)).result is not None:
        return run
    with _thread_limits(threads), _locked(output_folder(run.folder)):
        for draft in run.folder.glob(".*.tmp"):  # left by a kill in the middle of a write
            draft.unlink()
        learner = restored_learner(run, device, threads)
        return _TrainingLoop(run, learner, threads, watcher).finish(progress)


def _learner_of(run: Run, device: str, threads: int | None) -> Learner:
    return make_learner(
        run.agent, run.system, run.settings, run.seed, checked_device(device), thread_count(threads)
    )


def restored_learner(run: Run, device: str = "cpu", threads: int | None = None) -> Learner:
    learner = _learner_of(run, device, threads)
    if run.checkpoint is not None:
        learner.restore(run.steps, run.checkpoint.state)
    return learner


def _require_unused(folder: Path) -> None:
    if folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(
            f"The folder {folder} is not empty, and a run never overwrites anything. "
            "Choose another, or go on with its run by --resume."
        )


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another process is training in {folder}. Wait for it, or stop it."
        ) from None
    with lock:
        yield


@contextlib.contextmanager
def _thread_limits(threads: int | None) -> Iterator[None]:
    """A second thread slows networks this small, so torch gets one unless asked for more."""
    before = torch.get_num_threads()
    torch.set_num_threads(thread_count(threads or 1))
    try:
        with threadpool_limits(1, "blas"), thread_limit(threads):
            yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that an update is never saved half done."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)


class _TrainingLoop:
    """One stretch of training. The last policy is the one scored: no checkpoint is picked."""

    def __init__(
        self, run: Run, learner: Learner, threads: int | None, watcher: Watcher | None
    ) -> None:
        self._run, self._learner, self._watcher = run, learner, watcher
        self._metrics = list(run.metrics)
        self._began = time.monotonic() - (self._metrics[-1]["seconds"] if self._metrics else 0)
        backend = "density" if has_fast_density(run.system) else "particles"
        self._monitor = Rollout(Task(run.system, run.observation_mode), backend, 1, 4096, threads)

    def _seconds(self) -> float:
        return round(time.monotonic() - self._began, 2)

    def _save(self, board: Any) -> None:
        learner, run = self._learner, self._run
        policy = learner.policy()
        totals = self._monitor.brief(
            policy, run.seed, 8 if has_fast_density(run.system) else 4
        ).totals
        value = run.system.objective.of(*totals).item()
        self._metrics.append({"steps": learner.steps, "seconds": self._seconds(), "value": value})
        runs.save_checkpoint(run.folder, Checkpoint(policy, learner.state(), self._metrics))
        if board is not None:
            board.add_scalar("value", value, learner.steps)

    def _learn(self) -> None:
        learner, total = self._learner, self._run.settings.total_steps
        with _deferred_interrupt() as interrupted, _tensorboard(self._run.folder) as board:
            if not self._metrics:
                self._save(board)
            while learner.steps < total and not interrupted.is_set():
                learner.update()
                last = self._metrics[-1]
                if (
                    learner.steps * _CHECKPOINTS // total > last["steps"] * _CHECKPOINTS // total
                    or self._seconds() > last["seconds"] + _LONGEST_GAP
                ):
                    self._save(board)
                if self._watcher is not None:
                    self._watcher(learner.steps, total, self._metrics[-1]["value"])
            if learner.steps > self._metrics[-1]["steps"]:
                self._save(board)
        if interrupted.is_set():
            raise KeyboardInterrupt(
                f"Saved at step {learner.steps:,}. Go on with: train --resume {self._run.folder}"
            )

    def finish(self, progress: Progress) -> Run:
        self._learn()
        run = load_run(self._run.folder)  # the score is that of what was saved
        progress("scoring")
        measure = functools.partial(score_policy, run.system, run, seed=run.seed + 2**31)
        try:
            score = measure(progress=progress)
        except NumericalError as error:
            warnings.warn(
                f"The run has a value from particles, but no score. {error}", stacklevel=3
            )
            score = measure(backend="particles")
        write_protocol(run.folder / runs.PROTOCOL, run.system, score.protocol)
        result = {name: getattr(score, name) for name in ("value", "stderr", "score", "best")}
        result |= {
            "ledger": dataclasses.asdict(score.ledger),
            "steps": run.steps,
            "seconds": self._seconds(),
        }
        run = dataclasses.replace(run, result=result)
        runs.save_description(run)
        return run


def _tensorboard(folder: Path) -> contextlib.AbstractContextManager[Any]:
    if importlib.util.find_spec("tensorboard") is None:
        return contextlib.nullcontext()
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder / "tensorboard"))
