"""Trial functions for the Ritz estimate in any dimension: those of one coordinate, and of two."""

import itertools

import numpy as np
from numpy.polynomial import hermite_e

from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import require_count

_MOST_FUNCTIONS = 3000


class TrialFunctions:
    """Harmonics of periodic coordinates and Hermite polynomials of others, to a total order."""

    def __init__(self, system: System, samples: Array, order: int) -> None:
        self._periods, self._order = system.periods, order
        points = samples.reshape(-1, system.dimension)
        self._centre, self._scale = points.mean(0), points.std(0)
        harmonics = np.arange(1, order + 1)
        # Column 0 of each coordinate's table is the constant.
        degrees = [[0, *harmonics, *(harmonics if period else ())] for period in self._periods]
        terms = [(i, a, i, 0) for i, row in enumerate(degrees) for a in range(1, len(row))]
        terms += [
            (i, a, j, b)
            for i, j in itertools.combinations(range(system.dimension), 2)
            for a, b in itertools.product(range(1, len(degrees[i])), range(1, len(degrees[j])))
            if degrees[i][a] + degrees[j][b] <= order
        ]
        require_count(
            f"The number of trial functions of order {order}", len(terms), _MOST_FUNCTIONS
        )
        self._terms = np.array(terms).T

    def _tables(self, points: Array) -> tuple[Array, Array]:
        """Values and slopes (d, columns, particles) of each coordinate's own functions."""
        order = self._order
        values, slopes = np.zeros((2, len(self._periods), 2 * order + 1, len(points)))
        values[:, 0], harmonics = 1, np.arange(1, order + 1)[:, None]
        for i, period in enumerate(self._periods):
            if period:
                waves = np.exp(2j * np.pi / period * points[:, i]) ** harmonics
                values[i, 1:] = np.vstack([waves.real, waves.imag])
                turned = 2j * np.pi / period * harmonics * waves
                slopes[i, 1:] = np.vstack([turned.real, turned.imag])
            else:
                scaled = (points[:, i] - self._centre[i]) / self._scale[i]
                values[i, : order + 1] = hermite_e.hermevander(scaled, order).T
                slopes[i, 1 : order + 1] = harmonics * values[i, :order] / self._scale[i]
        return values, slopes

    def values(self, points: Array) -> Array:
        """(particles, functions)"""
        (i, a, j, b), values = self._terms, self._tables(points)[0]
        return (values[i, a] * values[j, b]).T

    def gradients(self, points: Array) -> Array:
        """(functions, particles · d), with the coordinate varying fastest."""
        (i, a, j, b), (values, slopes) = self._terms, self._tables(points)
        result, each = np.zeros((len(i), *points.shape)), np.arange(len(i))
        result[each, :, i] = slopes[i, a] * values[j, b]
        result[each, :, j] += values[i, a] * slopes[j, b]
        return result.reshape(len(i), -1)
