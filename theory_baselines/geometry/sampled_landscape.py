"""A smooth fit to sampled geometry over the control set, on which a curve can be optimised."""

import functools
import math

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc

from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.theory_baselines.geometry.exact import Geometry, stacked, steering_pairs
from lorentz_gym.theory_baselines.geometry.sampling import sampled_geometry

_POSITIVE = ("metric", "onsager")  # fitted through their logarithms, so that they stay positive


def _matrix_function(function: np.ufunc, matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    if function is np.log:
        values = np.maximum(values, 1e-3 * np.abs(values).max(-1, keepdims=True))
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


class SampledLandscape:
    """Radial basis functions through `samples`, the stacked geometry at `points`."""

    def __init__(self, system: System, points: Array, samples: Geometry) -> None:
        self._allowed = system.controls
        self._units = np.outer(self._allowed.radius, self._allowed.radius)
        parts, self._steering = samples.parts(), steering_pairs(system)
        for name in _POSITIVE:
            parts[name] = _matrix_function(np.log, parts[name] * self._units)
        self._shapes = {name: part.shape[1:] for name, part in parts.items()}
        table = np.hstack([part.reshape(len(points), -1) for part in parts.values()])
        self._fit = RBFInterpolator(
            self._allowed.action(points), table, kernel="cubic", smoothing=1e-3
        )

    def around(self, point: Array, offsets: Array, site: int = 0) -> list[Geometry]:
        table = self._fit(self._allowed.action(np.vstack([point, point + offsets])))
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1]
        columns = zip(self._shapes.items(), np.split(table, ends, axis=1), strict=True)
        parts = {name: column.reshape(-1, *shape) for (name, shape), column in columns}
        for name in _POSITIVE:
            parts[name] = _matrix_function(np.exp, parts[name]) / self._units
        parts["onsager"] *= self._steering
        return [
            Geometry(**{name: part[i] for name, part in parts.items()}) for i in range(len(table))
        ]


@functools.lru_cache(maxsize=4)
def _slot(system: System) -> list[SampledLandscape]:
    """Where a system's landscape is kept once it is made, whoever watched the progress."""
    return []


def sampled_landscape(system: System, progress: Progress = silent) -> SampledLandscape:
    """Samples the geometry at 32 points for each control, spread over the bounds."""
    if not (slot := _slot(system)):
        size = len(system.start)
        spread = qmc.Halton(size, seed=0).random(32 * size)
        points = np.unique(system.controls.from_action(2.2 * spread - 1.1), axis=0)
        samples = []
        for index, point in enumerate(points):
            progress(f"sampling the geometry: point {index + 1} of {len(points)}")
            samples.append(sampled_geometry(system, point, particles=4096, seed=index).value)
        slot.append(SampledLandscape(system, points, stacked(samples)))
    return slot[0]
