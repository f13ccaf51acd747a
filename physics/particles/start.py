"""Draw particles from the stationary state of a system's first control."""

import functools

import numpy as np

from lorentz_gym.physics.density.stationary import starting_state
from lorentz_gym.physics.particles.ensemble import ParticleEnsembles, Sampler
from lorentz_gym.physics.survey import survey
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError

_POOL = 32_768
_MOST_STEPS = 2**15


@functools.lru_cache(maxsize=32)
def stationary_sampler(system: System) -> Sampler:
    """Exact where there is a density that fits a grid, and by relaxing particles elsewhere."""
    if system.has_density:
        try:
            space, state = starting_state(system)
            return space.sampler(state)
        except NumericalError:
            pass  # particles do not need the grid that was refused
    ensemble = ParticleEnsembles(system, 1, _POOL, boltzmann_sampler)
    ensemble.reset(0, np.random.default_rng(0))
    steps = relax(ensemble, system.start[None].copy())
    pool = functools.partial(_resample, ensemble.positions(0))
    if not system.is_transition:
        return pool

    def draw(rng: np.random.Generator, count: int) -> Array:
        """A transition's value depends on its start, so the pool's own noise is relaxed away."""
        fresh = ParticleEnsembles(system, 1, count, lambda _: pool)
        fresh.reset(0, rng)
        for _ in range(steps):
            fresh.advance(np.arange(1), system.start[None].copy(), system.dt)
        return fresh.positions(0)

    return draw


@functools.lru_cache(maxsize=32)
def boltzmann_sampler(system: System) -> Sampler:
    """A rough start, to be relaxed."""
    points = survey(system, np.tile(system.start, (64, 1))).thermal
    return functools.partial(_resample, points.reshape(-1, system.dimension).T)


def _resample(points: Array, rng: np.random.Generator, count: int) -> Array:
    return points[:, rng.integers(points.shape[1], size=count)]


def particle_moments(ensembles: ParticleEnsembles, members: int) -> Array:
    """The observed moments (particles, k) of each particle of the first `members`."""
    system = ensembles.system
    points = np.hstack([ensembles.positions(member) for member in range(members)])
    return system.function(system.equations.moments, ensembles.frame)(points.T, system.start)


def has_settled(earlier: Array, later: Array) -> bool:
    """Whether no mean of `particle_moments` has moved by more than its noise."""
    change = later - earlier
    return bool(np.all(np.abs(change.mean(0)) <= 3.5 * change.std(0) / np.sqrt(len(change))))


def relax(ensembles: ParticleEnsembles, controls: Array, watched: int = 1) -> int:
    """Hold `controls` until doubling the time leaves the first members be. Returns the steps."""
    system, members = ensembles.system, np.arange(len(controls))
    steps, previous = 0, None
    while steps < _MOST_STEPS:
        for _ in range(stretch := max(steps, 8)):
            ensembles.advance(members, controls, system.dt)
        steps += stretch
        values = particle_moments(ensembles, watched)
        if previous is not None and has_settled(previous, values):
            return steps
        previous = values
    raise NumericalError(
        f"The ensemble of {system.name} had not settled after {steps:,} steps at "
        f"{system.controls.describe(controls[0])}. Lower its barriers, or confine it more."
    )
