"""The global random generators, which Stable-Baselines3 and users' policies draw from.

torch is included only if something has imported it. `device` is a `torch.device` whose own
generator is included too.
"""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np


class _States(NamedTuple):
    python: Any
    numpy: Any
    torch: Any
    device: Any


class PrivateGenerators:
    """A context that leaves the generators of Python, numpy and torch as it found them."""

    def __init__(self, device: Any = None) -> None:
        self._device, self._device_module = device, _device_module(device)

    def __enter__(self) -> "PrivateGenerators":
        self._callers = self._read()
        return self

    def __exit__(self, *error: object) -> None:
        self._write(self._callers)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """For calling back: the caller's code draws from its own streams, and not from ours."""
        ours = self._read()
        self._write(self._callers)
        try:
            yield
        finally:
            self._callers = self._read()
            self._write(ours)

    def _read(self) -> _States:
        torch = sys.modules.get("torch")
        return _States(
            random.getstate(),
            np.random.get_state(legacy=False),  # noqa: NPY002
            torch and torch.get_rng_state(),
            self._device_module and self._device_module.get_rng_state(self._device),
        )

    def _write(self, states: _States) -> None:
        random.setstate(states.python)
        np.random.set_state(states.numpy)  # noqa: NPY002
        if states.torch is not None:
            sys.modules["torch"].set_rng_state(states.torch)
        if states.device is not None:
            self._device_module.set_rng_state(states.device, self._device)


def seed_generators(seed: int, device: Any = None) -> None:
    """Seed what `PrivateGenerators(device)` restores. `torch.manual_seed` would seed every GPU."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed % 2**63)
        if module := _device_module(device):
            module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Within this the global generators start from `seed`. Afterwards they are as they were."""
    with PrivateGenerators():
        seed_generators(seed)
        yield


def _device_module(device: Any) -> Any:
    """`torch.cuda`, `torch.mps` or the like, if the device has a generator of its own."""
    module = device and getattr(sys.modules["torch"], device.type, None)
    return module if hasattr(module, "get_rng_state") else None
