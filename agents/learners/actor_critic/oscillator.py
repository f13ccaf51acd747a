"""A first guess that keeps its own time, for engines whose best period is shorter than the clock's.

A network that starts from the clock stays locked to it. This one imitates the best of some random
oscillations from the moments and the control alone, so learning is free to change its period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lorentz_gym.agents.learners.checkpoint import Layers
from lorentz_gym.agents.learners.first_guess import best_network, random_layers, refitted
from lorentz_gym.agents.scoring.rollout import Rollout
from lorentz_gym.envs.task import Task
from lorentz_gym.physics.ensembles import cheapest_backend
from lorentz_gym.runtime.arrays import Array

_PARTICLES = 256
_DEMONSTRATIONS = 32
_IMITATORS = 16
_JITTER = 0.15  # of the demonstrated actions, so that the imitator learns to return to the cycle
_TRANSIENT = 8  # steps in which the ensemble does not yet tell the phase
_DEMONSTRATION_STEPS = 4 * _TRANSIENT  # at least
_TRIAL_PERIODS = 2  # of the slowest oscillation


@dataclass
class _Oscillations:
    """A batch of open-loop policies. Each action is a centre plus a sinusoid."""

    centres: Array  # (members, m)
    amplitudes: Array  # (members, m), complex
    rates: Array  # (members, 1), in radians a step
    step: int = 0

    def __call__(self, observations: Array) -> Array:
        phases = np.exp(1j * self.rates * self.step)
        self.step += 1
        return np.clip(self.centres + (self.amplitudes * phases).real, -1, 1)


class _Demonstrations(NamedTuple):
    observations: Array  # (samples, k), with 0 for the clock
    actions: Array  # (samples, m)


def _random_oscillations(
    task: Task, size: float, paces: Sequence[float], draws: int, rng: np.random.Generator
) -> _Oscillations:
    """Each action either swings or is held, and at least one swings."""
    shape = (draws, len(task.system.start))
    swings, reach = rng.random(shape) < 0.5, size * np.sqrt(rng.random(shape))
    swings[~swings.any(1), 0] = True
    return _Oscillations(
        centres=~swings * reach * rng.choice([-1, 1], shape),
        amplitudes=swings * reach * np.exp(2j * np.pi * rng.random(shape)),
        rates=2 * np.pi * rng.choice(paces, (draws, 1)) / task.system.steps,
    )


def _demonstrations(
    task: Task, drawn: _Oscillations, chosen: int, rng: np.random.Generator
) -> _Demonstrations:
    """Observations without the clock, and the chosen oscillation's actions, from random phases."""
    phases = np.exp(2j * np.pi * rng.random((_DEMONSTRATIONS, 1)))
    teacher = _Oscillations(
        drawn.centres[chosen], drawn.amplitudes[chosen] * phases, drawn.rates[chosen]
    )
    seen, wanted = [], []

    def jittered(observations: Array) -> Array:
        seen.append(observations)
        wanted.append(teacher(observations))
        return wanted[-1] + rng.normal(0, _JITTER, wanted[-1].shape)

    cycles = max(1, _DEMONSTRATION_STEPS / task.system.steps)
    rollout = Rollout(task, cheapest_backend(task.system), _DEMONSTRATIONS, _PARTICLES)
    rollout.brief(jittered, int(rng.integers(2**31)), cycles)
    clockless = np.concatenate(seen[_TRANSIENT:], dtype=float)
    clockless[:, -task.clocks.shape[1] :] = 0
    return _Demonstrations(clockless, np.concatenate(wanted[_TRANSIENT:]))


def best_oscillator(
    task: Task,
    hidden: Sequence[int],
    size: float,
    paces: Sequence[float],
    draws: int,
    rng: np.random.Generator,
) -> Layers:
    """Imitate the best of `draws` oscillations, at `paces` times the clock's rate."""
    drawn = _random_oscillations(task, size, paces, draws, rng)
    rollout, seed = (
        Rollout(task, cheapest_backend(task.system), draws, _PARTICLES),
        int(rng.integers(2**31)),
    )
    totals = rollout.brief(drawn, seed, _TRIAL_PERIODS / min(paces), shared=True).totals
    chosen = int(np.argmax(task.system.objective.of(*totals)))
    observations, actions = _demonstrations(task, drawn, chosen, rng)
    widths = [*hidden, actions.shape[1]]
    imitators = [
        refitted(random_layers(observations, widths, size=1, rng=rng), observations, actions)
        for _ in range(_IMITATORS)
    ]
    return best_network(task, imitators, rng)
