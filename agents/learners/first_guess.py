"""A network to start from: the best earner among some random ones.

Standing still is a local optimum of many engines, and a network of small weights finds it first.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from lorentz_gym.agents.scoring.policies import NetworkPolicy
from lorentz_gym.agents.scoring.rollout import Rollout
from lorentz_gym.envs.task import Task
from lorentz_gym.runtime.arrays import Array

Layers = Sequence[tuple[Array, Array]]


def _clock_only(task: Task) -> Array:
    """An observation for each step, with 0 for all but the clock."""
    return np.pad(
        task.clocks, ((0, 0), (task.observation_space().shape[0] - task.clocks.shape[1], 0))
    )


def random_layers(
    signal: Array, widths: Sequence[int], size: float, rng: np.random.Generator
) -> Layers:
    """A tanh network whose outputs have the spread `size` over the observations `signal`."""
    layers = list[tuple[Array, Array]]()
    for inputs, outputs in itertools.pairwise([signal.shape[1], *widths]):
        weight = rng.normal(0, 1, (outputs, inputs)) * signal.any(0)
        spread, last = (signal @ weight.T).std(0)[:, None] + 1e-9, len(layers) == len(widths) - 1
        weight *= size / spread if last else 1 / spread.mean()
        bias = -(signal @ weight.T).mean(0) + (0 if last else rng.normal(0, 0.7, outputs))
        signal = np.tanh(signal @ weight.T + bias)
        layers.append((weight, bias))
    return layers


def refitted(layers: Layers, signal: Array, wanted: Array) -> Layers:
    """The network, with its last layer fitted so that it turns `signal` into `wanted`."""
    for weight, bias in layers[:-1]:
        signal = np.tanh(signal @ weight.T + bias)
    signal = np.column_stack([signal, np.ones(len(signal))])
    ridge = 1e-3 * len(signal) * np.eye(signal.shape[1])
    fit = np.linalg.solve(signal.T @ signal + ridge, signal.T @ wanted).T
    return [*layers[:-1], (fit[:, :-1], fit[:, -1])]


def best_earner(task: Task, networks: Sequence[Layers], rng: np.random.Generator) -> Layers:
    """The network that earns most in a short episode."""
    population = tuple(
        (np.array([weight for weight, _ in layer]), np.array([bias for _, bias in layer]))
        for layer in zip(*networks, strict=True)
    )
    rollout, seed = Rollout(task, "particles", len(networks), 512), int(rng.integers(2**31))
    totals = rollout.brief(NetworkPolicy(population), seed, 2, shared=True).totals
    return networks[int(np.argmax(task.system.objective.of(*totals)))]


def best_random_layers(
    task: Task, hidden: Sequence[int], size: float, draws: int, rng: np.random.Generator
) -> Layers:
    """The best of `draws` networks that play random open-loop protocols."""
    signal, widths = _clock_only(task), [*hidden, len(task.system.start)]
    return best_earner(task, [random_layers(signal, widths, size, rng) for _ in range(draws)], rng)


def on_the_rim(task: Task, layers: Layers) -> Layers:
    """The same protocol from outputs that stay on a disc's rim, where they would overshoot it.

    Far outside, clipping hides from a policy gradient that the outputs are there at all.
    """
    allowed, signal = task.system.controls, _clock_only(task)
    wanted = allowed.action(allowed.from_action(NetworkPolicy(tuple(layers))(signal)))
    return refitted(layers, signal, wanted)


def before_tanh(task: Task, layers: Layers) -> Layers:
    """Nearly the same protocol, from a network whose outputs will be squashed by tanh."""
    signal = _clock_only(task)
    return refitted(layers, signal, np.arctanh(0.9 * NetworkPolicy(tuple(layers))(signal)))
