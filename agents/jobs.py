"""One run of a sweep, and what a sweep needs of whatever runs its jobs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from lorentz_gym.agents import runs
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.errors import LorentzGymError
from lorentz_gym.runtime.files import folder_name

SAVING_SECONDS = 20.0  # that a worker is given to save and leave, once it is told to stop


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


class Outcome(NamedTuple):
    """How one attempt at a job ended."""

    job: Job
    error: str = ""
    worker_died: bool = False


class Workers(Protocol):
    """Runs jobs side by side, and leaves each one's files in its folder."""

    def start(self, job: Job, folder: Path) -> None:
        """Begin an attempt, without waiting for it."""

    def wait(self) -> list[Outcome]:
        """The attempts that have ended. It waits a moment for one, and may return none."""

    def stop(self) -> None:
        """End every attempt that is under way, keeping what can be saved."""


def run_job(job: Job, folder: Path) -> str:
    """Train on one core, or go on with what is in `folder`. Returns what went wrong, if any."""
    try:
        from lorentz_gym.agents.training import resume, train  # torch is for the workers only

        if (folder / runs.DESCRIPTION).exists():
            resume(folder, threads=1)
        else:
            train(
                job.system, folder, agent=job.agent, seed=job.seed, settings=job.settings, threads=1
            )
    except Exception as failure:  # one job's failure, of whatever kind, must not cost the rest
        return failure_text(failure)
    return ""


def failure_text(failure: Exception) -> str:
    """A failure as a sweep's table shows it."""
    return str(failure) if isinstance(failure, LorentzGymError | OSError) else repr(failure)
