"""A protocol: controls that are each held for a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lorentz_gym.physics.system import System
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError, require_count


@dataclass(frozen=True, eq=False, init=False)
class Protocol:
    """Row k of `controls` (n, m) is held for `durations[k]`. One number stands for all rows."""

    controls: Array
    durations: Array

    def __init__(self, controls: ArrayLike, durations: ArrayLike) -> None:
        rows = np.array(controls, dtype=float, order="C")
        rows = rows[:, None] if rows.ndim == 1 else rows
        held = np.array(durations, dtype=float)
        if rows.ndim != 2 or held.shape not in ((), rows.shape[:1]):
            raise InputError(
                f"Controls of shape {rows.shape} do not go with durations of shape {held.shape}. "
                "Give one row of controls per step, and one duration for each row or for all."
            )
        require_count("The number of rows", len(rows), limits.STEPS)
        held = np.full(len(rows), held)
        for row in np.flatnonzero(~(np.isfinite(rows).all(1) & np.isfinite(held) & (held > 0))):
            raise InputError(
                f"Row {row} holds {rows[row]} for a time of {held[row]}. "
                "Controls must be finite and durations greater than 0."
            )
        object.__setattr__(self, "controls", rows)
        object.__setattr__(self, "durations", held)

    def __len__(self) -> int:
        return len(self.controls)

    @property
    def times(self) -> Array:
        """When each row begins."""
        return np.cumsum(self.durations) - self.durations

    @property
    def duration(self) -> float:
        return float(self.durations.sum())

    def rows_with_ends(self, system: System) -> tuple[Array, Array]:
        """Controls and durations, with a transition's first and last control held for no time."""
        if system.end is None:
            return self.controls, self.durations
        return np.vstack([system.start, self.controls, system.end]), np.pad(self.durations, 1)

    def check(self, system: System) -> None:
        """Refuse controls that `system` does not allow."""
        allowed = system.controls
        if self.controls.shape[1] != len(allowed.names):
            raise InputError(
                f"The protocol has {self.controls.shape[1]} columns. "
                f"{system.name} needs one for each of {', '.join(allowed.names)}."
            )
        for row in np.flatnonzero(allowed.reach(self.controls).max(1) > 1 + 1e-6):
            raise InputError(
                f"Row {row} of the protocol, {allowed.describe(self.controls[row])}, is outside "
                f"the bounds {allowed.describe_bounds()}. Clip it, or widen the bounds."
            )
