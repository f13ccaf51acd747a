"""Draw particles from the stationary state of a system's first control."""

import functools

import numpy as np

from lorentz_gym.physics.density.stationary import starting_state
from lorentz_gym.physics.particles.bias import measured_scheme
from lorentz_gym.physics.particles.boltzmann import BoltzmannSampler, constant_tilt
from lorentz_gym.physics.particles.ensemble import ParticleEnsembles, Sampler, resampler
from lorentz_gym.physics.particles.settling import settle
from lorentz_gym.physics.survey import scouted
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError

_POOL = 32_768
_MOST_STEPS = 2**15


@functools.lru_cache(maxsize=32)
def stationary_sampler(system: System) -> Sampler:
    """From the density, else from Boltzmann's distribution, else by relaxing particles."""
    if system.has_density:
        try:
            space, state = starting_state(system)
            return space.sampler(state)
        except NumericalError:
            if system.equations.is_linear:
                raise  # its moments are exact, so there is no stationary state
    if constant_tilt(system) is not None:
        return BoltzmannSampler(system, system.start)
    ensemble = ParticleEnsembles(system, 8, _POOL // 8, boltzmann_sampler, None, measured_scheme)
    for member in range(8):
        ensemble.reset(member, np.random.default_rng(member))
    steps = relax(ensemble, np.tile(system.start, (8, 1)), watched=8)
    pool = resampler(np.hstack([ensemble.positions(member) for member in range(8)]).T)
    if not system.is_transition:
        return pool

    def draw(rng: np.random.Generator, count: int) -> Array:
        """A transition's value depends on its start, so the pool's own noise is relaxed away."""
        fresh = ParticleEnsembles(system, 1, count, lambda _: pool, None, measured_scheme)
        fresh.reset(0, rng)
        for _ in range(steps // 2):
            fresh.advance(np.arange(1), system.start[None].copy(), system.dt)
        return fresh.positions(0)

    return draw


@functools.lru_cache(maxsize=32)
def boltzmann_sampler(system: System) -> Sampler:
    """A rough start in every well that was found, to be relaxed."""
    return resampler(scouted(system, np.tile(system.start, (64, 1))).thermal)


def relax(ensembles: ParticleEnsembles, controls: Array, watched: int = 1) -> int:
    """Hold `controls` until the first members have settled. Returns the steps that it took."""
    system, members = ensembles.system, np.arange(len(controls))

    def advance(count: int) -> None:
        for _ in range(count):
            ensembles.advance(members, controls, system.dt)

    steps = settle(advance, lambda: ensembles.working_moments(watched), _MOST_STEPS)
    if steps is None:
        raise NumericalError(
            f"The stationary state of {system.name} at {system.controls.describe(controls[0])} was "
            f"not found: particles that start apart would not agree within {_MOST_STEPS:,} steps. "
            "Lower the barriers, lengthen dt, or keep the ensemble in one well with walls."
        )
    return 2 * max(steps, 4)
