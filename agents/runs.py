"""A saved run: a folder of JSON, CSV and safetensors. Nothing in it is a pickle."""

import importlib.metadata
import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.numpy
from numpy.typing import ArrayLike

from lorentz_gym.agents.learners.checkpoint import Checkpoint, section
from lorentz_gym.agents.learners.settings import Settings, checked_settings
from lorentz_gym.agents.scoring.policies import NetworkPolicy
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.protocol_file import read_protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError
from lorentz_gym.runtime.files import write_atomically, write_csv

FORMAT = 1
DESCRIPTION, CHECKPOINT = "run.json", "checkpoint.safetensors"
METRICS, PROTOCOL = "metrics.csv", "protocol.csv"
_LIBRARIES = (
    "lorentz-gym",
    "numpy",
    "scipy",
    "numba",
    "sympy",
    "torch",
    "gymnasium",
    "stable-baselines3",
    "cmaes",
)


@dataclass(frozen=True, eq=False)
class Run:
    """A run, finished or not. It is a policy: `predict` gives its deterministic actions."""

    folder: Path
    system: System
    agent: str
    settings: Settings
    seed: int
    versions: Mapping[str, str]
    result: Mapping[str, Any] | None  # value, stderr, score, best, ledger, seconds, steps
    checkpoint: Checkpoint | None

    @property
    def observation_mode(self) -> str:
        return self.settings.observation

    @property
    def metrics(self) -> list[dict[str, float]]:
        return self.checkpoint.metrics if self.checkpoint else []

    @property
    def steps(self) -> int:
        return int(self.metrics[-1]["steps"]) if self.metrics else 0

    @property
    def protocol(self) -> Protocol:
        """What the finished policy does: the transition, or one settled cycle."""
        return read_protocol(self.folder / PROTOCOL, self.system)

    def trained(self) -> Checkpoint:
        if self.checkpoint is None:
            raise InputError(
                f"The run {self.folder} has no weights yet. Go on with train --resume."
            )
        return self.checkpoint

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        return self.trained().policy.predict(observation)


def library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        n: importlib.metadata.version(n) for n in _LIBRARIES
    }


def save_description(run: Run) -> None:
    description = {
        "format": FORMAT,
        "agent": run.agent,
        "seed": run.seed,
        "settings": asdict(run.settings),
        "system": run.system.to_dict(),
        "versions": run.versions,
        "result": run.result,
    }
    write_atomically(run.folder / DESCRIPTION, json.dumps(description, indent=2).encode() + b"\n")


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    policy = checkpoint.policy
    arrays = {f"policy/{name}": array for name, array in policy.arrays().items()}
    arrays |= {f"learner/{name}": array for name, array in checkpoint.state.items()}
    notes = {
        "activation": policy.activation,
        "output": policy.output,
        "metrics": json.dumps(checkpoint.metrics),
    }
    write_atomically(folder / CHECKPOINT, safetensors.numpy.save(arrays, notes))
    write_csv(folder / METRICS, checkpoint.metrics)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a saved run. This needs neither torch nor Stable-Baselines3."""
    folder = Path(folder)
    if not (folder / DESCRIPTION).is_file():
        raise InputError(
            f"{folder} is not a run: it has no {DESCRIPTION}. Give a folder that train wrote."
        )
    with _reading(folder / DESCRIPTION):
        stored = json.loads((folder / DESCRIPTION).read_bytes())
        newer = stored["format"] > FORMAT
    if newer:
        raise InputError(
            f"The run {folder} has format {stored['format']}, and this release reads up to "
            f"{FORMAT}. Upgrade lorentz-gym."
        )
    checkpoint = None
    if stored.get("result") or (folder / CHECKPOINT).exists():
        with _reading(folder / CHECKPOINT):
            checkpoint = _load_checkpoint(folder / CHECKPOINT)
    with _reading(folder / DESCRIPTION):
        return Run(
            folder,
            System.from_dict(stored["system"]),
            stored["agent"],
            checked_settings(stored["agent"], stored["settings"]),
            int(stored["seed"]),
            stored["versions"],
            stored["result"],
            checkpoint,
        )


def _load_checkpoint(path: Path) -> Checkpoint:
    with safetensors.safe_open(path, "numpy") as file:
        notes, names = file.metadata(), file.keys()
        arrays = {name: file.get_tensor(name) for name in names}
    policy = NetworkPolicy.from_arrays(
        section(arrays, "policy"), notes["activation"], notes["output"]
    )
    return Checkpoint(policy, section(arrays, "learner"), json.loads(notes["metrics"]))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, safetensors.SafetensorError) as error:
        raise InputError(
            f"{path} is damaged or cut short ({type(error).__name__}: {error}). "
            "Copy the run again from where it was trained."
        ) from None
