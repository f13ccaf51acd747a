"""Run a sweep's jobs in processes on this machine, none of which outlives the sweep."""

import _thread
import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

from lorentz_gym.agents.jobs import SAVING_SECONDS, Job, Outcome, run_job
from lorentz_gym.runtime.interrupts import sigterm_interrupts

_POLL_SECONDS = 0.5  # Windows does not interrupt a wait for Ctrl-C


class _Attempt(NamedTuple):
    job: Job
    process: multiprocessing.process.BaseProcess
    pipe: Any  # The worker answers on it. When our end closes, for whatever cause, it stops.


class LocalWorkers:
    """Each attempt has a process to itself, so that its death takes no other job with it."""

    def __init__(self) -> None:
        self._attempts: list[_Attempt] = []

    def start(self, job: Job, folder: Path) -> None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(job, folder, theirs))
        with theirs:
            process.start()
        self._attempts.append(_Attempt(job, process, ours))

    def wait(self) -> list[Outcome]:
        pipes = [attempt.pipe for attempt in self._attempts]
        ready = multiprocessing.connection.wait(pipes, _POLL_SECONDS)
        return [self._outcome(each) for each in list(self._attempts) if each.pipe in ready]

    def _outcome(self, attempt: _Attempt) -> Outcome:
        try:
            outcome = Outcome(attempt.job, attempt.pipe.recv())
        except (EOFError, OSError):
            outcome = Outcome(attempt.job, worker_died=True)
        _end(attempt, time.monotonic() + SAVING_SECONDS)
        self._attempts.remove(attempt)
        return outcome

    def stop(self) -> None:
        deadline = time.monotonic() + SAVING_SECONDS
        try:
            for attempt in self._attempts:
                attempt.pipe.close()
            for attempt in self._attempts:
                _end(attempt, deadline)
        finally:  # Ctrl-C again
            while self._attempts:
                _end(self._attempts.pop(), deadline=0)


def _end(attempt: _Attempt, deadline: float) -> None:
    attempt.process.join(max(0, deadline - time.monotonic()))
    attempt.process.kill()  # does nothing to one that has left
    attempt.process.join()
    attempt.pipe.close()


def _work(job: Job, folder: Path, pipe: Any) -> None:
    with contextlib.suppress(KeyboardInterrupt, ConnectionError), sigterm_interrupts():
        threading.Thread(target=_stop_with_sweep, args=(pipe,), daemon=True).start()
        pipe.send(run_job(job, folder))


def _stop_with_sweep(pipe: Any) -> None:
    """A closed pipe is noticed on every platform, and even if the sweep was killed outright."""
    with contextlib.suppress(EOFError, OSError):
        pipe.poll(None)
    _thread.interrupt_main(signal.SIGTERM)
    time.sleep(SAVING_SECONDS)
    os._exit(1)
