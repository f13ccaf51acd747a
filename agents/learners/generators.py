"""Stable-Baselines3 draws from the global random generators. Keep the caller's apart from that."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

_CPU = torch.device("cpu")


class _States(NamedTuple):
    python: Any
    numpy: Any
    cpu: torch.Tensor
    accelerator: torch.Tensor | None


class PrivateGenerators:
    """A context that leaves the generators of Python, numpy and torch as it found them."""

    def __init__(self, device: torch.device = _CPU) -> None:
        self._device, self._accelerator = device, _accelerator_module(device)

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
        return _States(
            random.getstate(),
            np.random.get_state(legacy=False),  # noqa: NPY002
            torch.get_rng_state(),
            self._accelerator.get_rng_state(self._device) if self._accelerator else None,
        )

    def _write(self, states: _States) -> None:
        random.setstate(states.python)
        np.random.set_state(states.numpy)  # noqa: NPY002
        torch.set_rng_state(states.cpu)
        if self._accelerator:
            self._accelerator.set_rng_state(states.accelerator, self._device)


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed what `PrivateGenerators(device)` restores. `torch.manual_seed` would seed every GPU."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)
    if accelerator := _accelerator_module(device):
        accelerator.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)


def _accelerator_module(device: torch.device) -> Any:
    """`torch.cuda`, `torch.mps` or the like, if the device has a generator of its own."""
    module = getattr(torch, device.type, None)
    return module if hasattr(module, "get_rng_state") else None
