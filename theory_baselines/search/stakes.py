"""What there is to gain on a system: the scale on which a search judges small differences."""

import functools
from dataclasses import dataclass

import numpy as np

from lorentz_gym.physics.survey import survey_all
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array

SAME = 1e-3  # optima within this share of the stake count as the same


@functools.lru_cache(maxsize=32)
def relaxation_rates(system: System) -> Array:
    """Roughly how fast each coordinate can relax (d,). Without curvature, diffusion decides."""
    region = survey_all(system)
    return np.maximum(region.stiffness, system.most_diffusions / region.thermal.var(1).min(0) / 2)


@dataclass(frozen=True)
class Stakes:
    """A system, and `idle`: the value of a sudden jump, or of an engine's best constant action."""

    system: System
    idle: float

    @property
    def thermal(self) -> float:
        """One kT as a value, or less for a protocol too short for the ensemble to move."""
        relaxations = relaxation_rates(self.system).max() * self.system.duration
        return self.system.thermal_value() * min(1.0, relaxations)

    def of(self, value: float) -> float:
        """The gain of `value` over idling, or its own size where that is the stricter scale."""
        gain = abs(value - self.idle)
        least = 1e-4 * self.thermal + 1e-9 * abs(self.idle)  # below it lies the grids' noise
        return max(min(gain, max(abs(value), 0.05 * gain)), least)

    def same(self, value: float, best: float) -> bool:
        """Whether `value` is within 0.1% of `best`, or above it."""
        return value >= self.below(best, SAME)

    def below(self, value: float, share: float) -> float:
        """`value`, less this share of its stake."""
        return value - share * self.of(value)

    def gains(self, value: float) -> bool:
        """Whether `value` beats idling by more than the grids' noise."""
        return value - self.idle > 1e-5 * self.thermal + 1e-11 * abs(self.idle)
