"""What the two back ends have in common, and the choice between them."""

from typing import Protocol

import numpy as np

from lorentz_gym.physics.roughness import features
from lorentz_gym.physics.system import System
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import require_choice, require_count

BACKENDS = ("particles", "density")


class Ensembles(Protocol):
    """A batch of independent ensembles of one system."""

    substeps: int  # in a control step, for the member that takes most
    # One row per member, from its last `advance`: ⟨U⟩ after the jump, ⟨U⟩ at the end, the flows,
    # and then the observables at the end. See `Equations`.
    readings: Array

    def reset(self, member: int, rng: np.random.Generator) -> None:
        """Put one member in the stationary state of the system's first control."""

    def set_system(self, member: int, system: System) -> None:
        """Give one member other parameters, though not another `dt`. Reset it next."""

    def reseed(self, member: int, rng: np.random.Generator) -> None:
        """Give one member other noise from here on, and leave it where it is."""

    def branch(self, source: int) -> None:
        """Put every member where `source` is. All must have one system."""

    def advance(self, members: Array, controls: Array, duration: float) -> None:
        """Jump `members` to their rows of `controls` (count, m), and hold for `duration` ≥ 0."""

    def entropy(self, member: int) -> float:
        """−⟨ln ρ⟩ of one member."""

    def positions(self, member: int) -> Array:
        """Positions (d, n) that show one member's ensemble."""


def has_particles(system: System) -> bool:
    """False where the potential jumps: a particle feels only slopes, and would walk through."""
    return features(system).jump is None


def default_backend(system: System) -> str:
    return "density" if system.has_density else "particles"


def cheapest_backend(system: System) -> str:
    """For learning from many ensembles at once."""
    return "particles" if has_particles(system) or not system.has_density else "density"


def has_fast_density(system: System) -> bool:
    """Whether a cycle of the density takes milliseconds, so that searches can be generous."""
    return system.dimension == 1 or system.equations.is_linear


def make_ensembles(
    system: System, backend: str, count: int, particles: int, threads: int | None
) -> Ensembles:
    """`count` ensembles on the named back end. Only that back end is imported."""
    require_choice("back end", backend, BACKENDS)
    count = require_count("num_envs", count, limits.ENVIRONMENTS)
    particles = require_count("particles", particles)
    if backend == "density":
        from lorentz_gym.physics.density.ensemble import DensityEnsembles

        return DensityEnsembles(system, count, threads)
    from lorentz_gym.physics.particles.bias import measured_scheme
    from lorentz_gym.physics.particles.ensemble import ParticleEnsembles
    from lorentz_gym.physics.particles.entropy import require_entropy
    from lorentz_gym.physics.particles.start import stationary_sampler

    require_entropy(system, particles)
    ensembles = ParticleEnsembles(
        system, count, particles, stationary_sampler, threads, measured_scheme
    )
    stationary_sampler(system)  # a system without a stationary state is refused now, not at reset
    return ensembles
