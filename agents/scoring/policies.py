"""Policies with Stable-Baselines3's `predict`: a stored protocol, and a trained network."""

import abc
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lorentz_gym.envs.task import Task
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError, require_choice

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "clip": lambda x: np.minimum(np.maximum(x, -1), 1),
}


class _Deterministic(abc.ABC):
    @abc.abstractmethod
    def __call__(self, observations: Array) -> Array:
        """Actions (..., m) for observations (..., k)."""

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The action for one observation or a batch, and no recurrent state."""
        return self(np.asarray(observation)).astype(np.float32), None


class ProtocolPolicy(_Deterministic):
    """Plays a protocol by the observation's clock, in either observation mode."""

    def __init__(self, system: System, protocol: Protocol) -> None:
        protocol.check(system)
        if len(protocol) != system.steps or not np.allclose(protocol.durations / system.dt, 1):
            raise InputError(
                f"The protocol has {len(protocol)} rows over a time of {protocol.duration:g}, but "
                f"{system.name} has steps = {system.steps} and dt = {system.dt:g}. Set those to "
                "match, or use evaluate_protocol, which plays any time grid."
            )
        self._task = Task(system)
        self._actions = system.controls.action(protocol.controls)

    def __call__(self, observations: Array) -> Array:
        return self._actions[self._task.step_of(observations)]


@dataclass(frozen=True, eq=False)
class NetworkPolicy(_Deterministic):
    """A multilayer perceptron in numpy. Every learner's result is stored as one of these.

    Weights are (outputs, inputs). With a further first axis, they are a population's.
    """

    layers: tuple[tuple[Array, Array], ...]
    activation: str = "tanh"
    output: str = "clip"

    def __post_init__(self) -> None:
        for name in (self.activation, self.output):
            require_choice("activation", name, _ACTIVATIONS)

    def __call__(self, observations: Array) -> Array:
        if observations.shape[-1:] != self.layers[0][0].shape[-1:]:
            raise InputError(
                f"The observation has shape {observations.shape}, but the policy takes "
                f"{self.layers[0][0].shape[-1]} numbers. Use its own observation mode."
            )
        signal = observations.astype(float)
        for index, (weight, bias) in enumerate(self.layers, 1):
            name = self.output if index == len(self.layers) else self.activation
            signal = _ACTIVATIONS[name]((weight @ signal[..., None])[..., 0] + bias)
        return signal

    def arrays(self) -> dict[str, Array]:
        return {
            f"{index}.{name}": array
            for index, layer in enumerate(self.layers)
            for name, array in zip(("weight", "bias"), layer, strict=True)
        }

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Array], activation: str, output: str
    ) -> "NetworkPolicy":
        layers = ((arrays[f"{i}.weight"], arrays[f"{i}.bias"]) for i in range(len(arrays) // 2))
        return cls(tuple(layers), activation, output)


def as_batch_function(policy: Any) -> Callable[[Array], Array]:
    """From anything with `predict`, or a function of one observation, a function of a batch."""
    if hasattr(policy, "predict"):
        return _Predictor(policy)
    if callable(policy):
        return lambda observations: np.array([policy(row) for row in observations])
    raise InputError(f"The policy {policy!r} is not a function, and has no predict method.")


class _Predictor:
    """Carries a recurrent policy's state, and accepts a `predict` that takes only observations."""

    def __init__(self, policy: Any) -> None:
        self._predict = policy.predict
        self._accepted = inspect.signature(policy.predict).parameters
        self._state: Any = None

    def __call__(self, observations: Array) -> Array:
        offered = {"state": self._state, "deterministic": True}
        result = self._predict(
            observations, **{k: v for k, v in offered.items() if k in self._accepted}
        )
        actions, self._state = result if isinstance(result, tuple) else (result, None)
        return np.asarray(actions)
