"""Notice that a policy has drawn random numbers, and let it draw anew in each episode."""

import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np


def random_state(objects: Iterable[Any]) -> bytes:
    """Changes whenever a global generator, or one among `objects`, is drawn from."""
    torch = sys.modules.get("torch")
    states: list[Any] = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    for found in (*objects, torch and torch.default_generator):
        if isinstance(found, gymnasium.Env):
            found = getattr(found, "action_space", None)
        if isinstance(found, gymnasium.Space):
            found = found.np_random
        if isinstance(found, np.random.Generator):
            states.append(found.bit_generator.state)
        elif isinstance(found, np.random.RandomState):
            states.append(found.get_state())
        elif type(found) is random.Random:
            states.append(found.getstate())
        elif torch and isinstance(found, torch.Generator):
            states.append(found.get_state().numpy())
    return pickle.dumps(states)


def _explorers(models: Iterable[Any]) -> list[Any]:
    """The networks of those models whose noise is a stored random matrix (gSDE)."""
    return [getattr(model.policy, "actor", model.policy) for model in models if model.use_sde]


def draw_exploration(models: Iterable[Any]) -> None:
    for explorer in _explorers(models):
        explorer.reset_noise()


@contextmanager
def kept_exploration(models: Iterable[Any]) -> Iterator[None]:
    """Afterwards the models have the noise that they had, and so train on as they would have."""
    kept = [(each.action_dist, dict(vars(each.action_dist))) for each in _explorers(models)]
    try:
        yield
    finally:
        for distribution, attributes in kept:
            vars(distribution).update(attributes)
