"""Turn a run into a Stable-Baselines3 zip. That format is a pickle, so it is never read here."""

import io
from pathlib import Path

from lorentz_gym.agents.learners.actor_critic.learner import PPOLearner, SACLearner
from lorentz_gym.agents.runs import Run
from lorentz_gym.agents.training import restored_learner
from lorentz_gym.runtime.errors import InputError
from lorentz_gym.runtime.files import write_atomically


def export_zip(run: Run, path: Path) -> None:
    """Write a file for `PPO.load` or `SAC.load`."""
    run.trained()
    learner = restored_learner(run)
    if not isinstance(learner, PPOLearner | SACLearner):
        raise InputError(
            f"The run {run.folder} is of the agent {run.agent}, which Stable-Baselines3 does not "
            "have. Use lorentz_gym.load_run, whose result has the same predict."
        )
    learner.model.save(archive := io.BytesIO())
    write_atomically(path, archive.getvalue())
