"""A network to start from: the best of some random ones.

Standing still is a local optimum of many engines, and a network of small weights finds it first.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from lorentz_gym.agents.learners.checkpoint import Layer, Layers
from lorentz_gym.agents.scoring.policies import NetworkPolicy
from lorentz_gym.agents.scoring.rollout import Rollout
from lorentz_gym.envs.task import Task
from lorentz_gym.physics.ensembles import cheapest_backend
from lorentz_gym.runtime.arrays import Array

_BIAS_SPREAD = 0.7  # of hidden units, so that they differ in where they bend
_RIDGE = 1e-3
_TRIAL_PARTICLES = 512
_TRIAL_CYCLES = 2
_SQUASH_LIMIT = 0.9  # keeps the inverse of tanh finite


def _clock_only(task: Task) -> Array:
    """An observation for each step, with 0 for all but the clock."""
    return np.pad(
        task.clocks, ((0, 0), (task.observation_space().shape[0] - task.clocks.shape[1], 0))
    )


def random_layers(
    inputs: Array, widths: Sequence[int], size: float, rng: np.random.Generator
) -> Layers:
    """A tanh network whose outputs have the spread `size` over the observations `inputs`."""
    layers = list[Layer]()
    for fan_in, fan_out in itertools.pairwise([inputs.shape[1], *widths]):
        weight = rng.normal(0, 1, (fan_out, fan_in)) * inputs.any(0)
        spread, last = (inputs @ weight.T).std(0)[:, None] + 1e-9, len(layers) == len(widths) - 1
        weight *= size / spread if last else 1 / spread.mean()
        bias = -(inputs @ weight.T).mean(0) + (0 if last else rng.normal(0, _BIAS_SPREAD, fan_out))
        inputs = np.tanh(inputs @ weight.T + bias)
        layers.append(Layer(weight, bias))
    return layers


def refitted(layers: Layers, inputs: Array, wanted: Array) -> Layers:
    """The network, with its last layer fitted so that it turns `inputs` into `wanted`."""
    for weight, bias in layers[:-1]:
        inputs = np.tanh(inputs @ weight.T + bias)
    inputs = np.column_stack([inputs, np.ones(len(inputs))])
    ridge = _RIDGE * len(inputs) * np.eye(inputs.shape[1])
    fit = np.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ wanted).T
    return [*layers[:-1], Layer(fit[:, :-1], fit[:, -1])]


def best_network(task: Task, networks: Sequence[Layers], rng: np.random.Generator) -> Layers:
    """The network with the highest value in a short episode."""
    population = tuple(
        Layer(np.array([each.weight for each in layers]), np.array([each.bias for each in layers]))
        for layers in zip(*networks, strict=True)
    )
    rollout = Rollout(task, cheapest_backend(task.system), len(networks), _TRIAL_PARTICLES)
    seed = int(rng.integers(2**31))
    totals = rollout.brief(NetworkPolicy(population), seed, _TRIAL_CYCLES, shared=True).totals
    return networks[int(np.argmax(task.system.objective.of(*totals)))]


def best_random_layers(
    task: Task, hidden: Sequence[int], size: float, draws: int, rng: np.random.Generator
) -> Layers:
    """The best of `draws` networks that play random open-loop protocols."""
    inputs, widths = _clock_only(task), [*hidden, len(task.system.start)]
    return best_network(task, [random_layers(inputs, widths, size, rng) for _ in range(draws)], rng)


def within_bounds(task: Task, layers: Layers) -> Layers:
    """The same protocol from outputs that stay on a disc's rim, where they would overshoot it.

    Far outside, clipping hides from a policy gradient that the outputs are there at all.
    """
    allowed, inputs = task.system.controls, _clock_only(task)
    wanted = allowed.action(allowed.from_action(NetworkPolicy(tuple(layers))(inputs)))
    return refitted(layers, inputs, wanted)


def before_tanh(task: Task, layers: Layers) -> Layers:
    """Nearly the same protocol, from a network whose outputs will be squashed by tanh."""
    inputs = _clock_only(task)
    return refitted(
        layers, inputs, np.arctanh(_SQUASH_LIMIT * NetworkPolicy(tuple(layers))(inputs))
    )
