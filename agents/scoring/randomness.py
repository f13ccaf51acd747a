"""Notice that a policy has drawn random numbers."""

import pickle
import random
import sys
from collections.abc import Iterable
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
