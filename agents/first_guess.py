"""A network to start from: the best earner among some random ones.

Standing still is a local optimum of many engines, and a network of small weights finds it first.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from lorentz_gym.agents.policies import NetworkPolicy
from lorentz_gym.agents.rollout import Rollout
from lorentz_gym.envs.task import Task
from lorentz_gym.physics.arrays import Array

Layers = Sequence[tuple[Array, Array]]


def _random_layers(
    task: Task, hidden: Sequence[int], size: float, rng: np.random.Generator
) -> Layers:
    """A network that plays a random open-loop protocol, whose actions have the spread `size`."""
    clocks = task.clocks
    widths = [task.observation_space().shape[0], *hidden, len(task.system.start)]
    signal, layers = (
        np.pad(clocks, ((0, 0), (widths[0] - clocks.shape[1], 0))),
        list[tuple[Array, Array]](),
    )
    for inputs, outputs in itertools.pairwise(widths):
        weight = rng.normal(0, 1, (outputs, inputs)) * signal.any(0)
        spread, last = (signal @ weight.T).std(0)[:, None] + 1e-9, len(layers) == len(hidden)
        weight *= size / spread if last else 1 / spread.mean()
        bias = -(signal @ weight.T).mean(0) + (0 if last else rng.normal(0, 0.7, outputs))
        signal = np.tanh(signal @ weight.T + bias)
        layers.append((weight, bias))
    return layers


def best_random_layers(
    task: Task, hidden: Sequence[int], size: float, draws: int, rng: np.random.Generator
) -> Layers:
    """Of `draws` random tanh networks, the one that earns most in a short episode."""
    networks = [_random_layers(task, hidden, size, rng) for _ in range(draws)]
    population = tuple(
        (np.array([weight for weight, _ in layer]), np.array([bias for _, bias in layer]))
        for layer in zip(*networks, strict=True)
    )
    rollout, seed = Rollout(task, "particles", draws, 512), int(rng.integers(2**31))
    totals = rollout.brief(NetworkPolicy(population), seed, 2, shared=True).totals
    return networks[int(np.argmax(task.system.objective.of(*totals)))]
