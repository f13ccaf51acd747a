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


def _clock_only(task: Task) -> Array:
    """An observation for each step, with 0 for all but the clock."""
    return np.pad(
        task.clocks, ((0, 0), (task.observation_space().shape[0] - task.clocks.shape[1], 0))
    )


def _random_layers(
    task: Task, hidden: Sequence[int], size: float, rng: np.random.Generator
) -> Layers:
    """A network that plays a random open-loop protocol, whose actions have the spread `size`."""
    signal, layers = _clock_only(task), list[tuple[Array, Array]]()
    widths = [signal.shape[1], *hidden, len(task.system.start)]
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


def on_the_rim(task: Task, layers: Layers) -> Layers:
    """The same protocol from outputs that stay on a disc's rim, where they would overshoot it.

    Far outside, clipping hides from a policy gradient that the outputs are there at all.
    """
    allowed, (*body, (weight, bias)) = task.system.controls, layers
    signal = _clock_only(task)
    for hidden_weight, hidden_bias in body:
        signal = np.tanh(signal @ hidden_weight.T + hidden_bias)
    wanted = allowed.action(allowed.from_action(signal @ weight.T + bias))
    signal = np.column_stack([signal, np.ones(len(signal))])
    ridge = 1e-3 * len(signal) * np.eye(signal.shape[1])
    fit = np.linalg.solve(signal.T @ signal + ridge, signal.T @ wanted).T
    return [*body, (fit[:, :-1], fit[:, -1])]
