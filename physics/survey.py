"""Where a system's ensemble lives and how fast it can move. Grids and substeps follow from it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError

_WALKERS = 64
_SWEEPS = 120


@dataclass(frozen=True, eq=False)
class Survey:
    """Points of configuration space that were visited under each of some controls."""

    system: System
    controls: Array  # (n, m)
    thermal: Array  # (n, walkers, d): typical positions
    visited: Array  # (k, d)
    excess: Array  # (k,): their energy above the minimum, in kT

    def extent(self, depth: float) -> tuple[Array, Array]:
        """Corners of the box around all that lies within `depth` kT of a minimum."""
        inside = self.visited[self.excess <= depth]
        half = np.array([(period or np.nan) / 2 for period in self.system.periods])
        return (
            np.where(np.isnan(half), inside.min(0), -half),
            np.where(np.isnan(half), inside.max(0), half),
        )

    @functools.cached_property
    def _meetings(self) -> tuple[Array, Array]:
        """Pairs of a typical position and any control: a trap may jump onto any ensemble."""
        points = self.thermal.reshape(-1, self.system.dimension)
        rng = np.random.default_rng(0)
        count = 4096 // max(1, self.system.dimension // 2)
        return rng.choice(points, count), rng.choice(self.controls, count)

    def _jacobian(self, points: Array) -> Array:
        spans = np.array([period or self.system.diffusion_length for period in self.system.periods])
        offsets = np.diag(1e-5 * spans)[:, None, :]
        drift, controls = self.system.drift, self._meetings[1]
        change = drift(points + offsets, controls) - drift(points - offsets, controls)
        return np.moveaxis(change, 0, -1) / (2e-5 * spans)

    @functools.cached_property
    def stiffness(self) -> Array:
        """Each coordinate's fastest rate of contraction or expansion."""
        return np.abs(np.diagonal(self._jacobian(self._meetings[0]), axis1=1, axis2=2)).max(0)

    @functools.cached_property
    def fastest_rate(self) -> float:
        """The largest of the drift's slope J, its rotation, and how fast J varies on a path.

        Rotation counts fourfold, since an error in phase adds up where one in decay fades.
        """
        points, controls = self._meetings
        slopes = self._jacobian(points)
        slope = _largest(slopes)
        if slope == 0:
            return 0.0
        moment = 0.01 / slope
        moved = points + moment * self.system.drift(points, controls)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], points.shape)
        kick = math.sqrt(2 * self.system.diffusion * moment) * signs
        change = (self._jacobian(moved + kick) + self._jacobian(moved - kick)) / 2 - slopes
        rotation = _largest((slopes - slopes.swapaxes(1, 2)) / 2)
        return max(slope, 4 * rotation, _largest(change) / (moment * slope))


def _largest(matrices: Array) -> float:
    return float(np.linalg.norm(matrices, 2, axis=(1, 2)).max())


@functools.lru_cache(maxsize=32)
def survey_all(system: System) -> Survey:
    """The survey over the whole control set."""
    return survey(system, system.probes())


def survey(system: System, controls: Array) -> Survey:
    """Explore the Boltzmann ensembles of `controls` (n, m), refusing a potential that lets go."""
    if len(controls) > 64:
        ends = [controls.argmin(0), controls.argmax(0)]
        controls = controls[np.union1d(np.linspace(0, len(controls) - 1, 48).astype(int), ends)]
    rng = np.random.default_rng(0)
    spans = np.array([period or system.diffusion_length for period in system.periods])
    walkers = spans * rng.uniform(-0.5, 0.5, (len(controls), _WALKERS, system.dimension))
    with np.errstate(all="ignore"):
        if all(system.periods):
            _energies(system, walkers, controls)
            points = walkers.reshape(-1, system.dimension)
            return Survey(system, controls, walkers, points, np.zeros(len(points)))
        _check_confinement(system, walkers, controls)
        visited, energies = _metropolis(system, walkers, controls, rng)
        excess = _excess(system, visited, energies)
    kept = excess < 60
    return Survey(system, controls, walkers, visited[kept], excess[kept])


def _energies(system: System, points: Array, controls: Array) -> Array:
    energies = system.potential(points, controls[:, None]) / system.kT
    for row, column in np.argwhere(np.isnan(energies) | (energies == -np.inf))[:1]:
        raise InputError(
            f"The potential is {energies[row, column]} at {system.coordinates} = "
            f"{points[row, column]} with {system.controls.describe(controls[row])}. "
            "It must be defined everywhere: check its logarithms, roots and divisions."
        )
    return energies


def _metropolis(
    system: System, walkers: Array, controls: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Move `walkers` in place. Steps span five decades, so that no length need be known."""
    energies = _energies(system, walkers, controls)
    visited, visited_energies = [], []
    for sweep in range(_SWEEPS):
        for axis, period in enumerate(system.periods):
            step = rng.standard_normal(energies.shape) * 10 ** rng.uniform(-3, 2, energies.shape)
            trial = walkers.copy()
            trial[..., axis] += step * (period / 30 if period else system.diffusion_length)
            if period:
                trial[..., axis] -= period * np.rint(trial[..., axis] / period)
            trial_energies = _energies(system, trial, controls)
            accept = trial_energies - energies < rng.standard_exponential(energies.shape)
            walkers[accept], energies[accept] = trial[accept], trial_energies[accept]
            if sweep >= _SWEEPS - max(2, 80 // system.dimension):
                visited.append(trial)
                visited_energies.append(trial_energies)
    return np.concatenate(visited, axis=1), np.concatenate(visited_energies, axis=1)


def _excess(system: System, points: Array, energies: Array) -> Array:
    """Energy above the minimum, less the work that the force does on the straight way there."""
    lowest = points[np.arange(len(points)), energies.argmin(1)][:, None]
    excess = energies - energies.min(1, keepdims=True)
    way = (points - lowest) * [period is None for period in system.periods]
    push = (system.force(points - way / 2) * way).sum(-1) / system.kT
    return np.fmin(excess, np.maximum(excess - push, excess / 4))


def _check_confinement(system: System, walkers: Array, controls: Array) -> None:
    unbounded = np.array([period is None for period in system.periods], dtype=float)
    slanted = np.random.default_rng(0).standard_normal((16, system.dimension))
    directions = np.concatenate(
        [np.diag(unbounded)[unbounded > 0], [unbounded], slanted * unbounded]
    )
    directions = np.concatenate([directions, -directions])
    near = _energies(system, walkers, controls)
    far = walkers[:, :1] + 1e6 * system.diffusion_length * directions
    rise = system.potential(far, controls[:, None]) / system.kT - near.min(1, keepdims=True)
    for row, column in np.argwhere(rise < 60)[:1]:
        names = " and ".join(np.array(system.coordinates)[directions[column] != 0])
        raise InputError(
            f"The potential does not confine {names} at {system.controls.describe(controls[row])}: "
            "far out it does not keep rising, so there is no stationary state. Add a wall such as "
            "x^4, narrow the controls' bounds, or give the coordinate a period."
        )


@functools.lru_cache(maxsize=32)
def observation_frame(system: System) -> Array:
    """Centres and scales (2, d) of the observed moments: as stated, or round numbers that fit."""
    points = survey_all(system).thermal.reshape(-1, system.dimension)
    scales = 2.0 ** np.rint(np.log2(points.std(0)))
    frame = np.array([scales * np.rint(points.mean(0) / scales) + 0.0, scales])
    for axis, scale in system.equations.natural_scales.items():
        frame[:, axis] = 0, system.function([scale])(frame[0], system.start)[0]
    for axis, (name, entry) in enumerate(system.to_dict()["coordinates"].items()):
        for row, key in enumerate(("centre", "scale")):
            if key in entry:
                frame[row, axis] = system.constant(entry[key], f"the {key} of {name}")
        if frame[1, axis] <= 0:
            raise InputError(f"The scale of {name} is {frame[1, axis]:g}. It must be above 0.")
    return frame


def with_stated_frame(system: System) -> System:
    """The same system with its centres and scales written out, so that they can never change."""
    return _with_frame(system, observation_frame(system), replace=False)


def with_same_frame(system: System, parameters: Mapping[str, float]) -> System:
    """`system` with other `parameters`, but observed on its present centres and scales."""
    varied = system.with_parameters(**parameters)
    return _with_frame(varied, observation_frame(system), replace=True)


def _with_frame(system: System, frame: Array, replace: bool) -> System:
    definition = system.to_dict()
    for axis, entry in enumerate(definition["coordinates"].values()):
        if "period" not in entry:
            numbers = {"centre": float(frame[0, axis]), "scale": float(frame[1, axis])}
            entry |= {key: value for key, value in numbers.items() if replace or key not in entry}
    return System.from_dict(definition)
