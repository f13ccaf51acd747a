"""Smooth curves γ(t) in control space: Fourier series for engines, polynomials for transitions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.results import Result


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Result):
    """γ(t) = origin + basis(t) · coefficients.

    A closed curve's basis is 1, then cos kωt / k and sin kωt / k. An open curve's is the integrals
    from t = 0 of the Legendre polynomials, so that it begins at its origin and ends anywhere.
    In both, each coefficient adds about equally to the kinetic action.
    """

    origin: Array  # (m,)
    coefficients: Array  # (terms, m)
    duration: float
    closed: bool

    @classmethod
    def through(cls, rows: Array, duration: float, order: int, origin: Array | None) -> "Curve":
        """The nearest curve to evenly held `rows`: open from `origin`, or closed without one."""
        closed = origin is None
        blank = np.zeros((2 * order + 1 if closed else order, rows.shape[1]))
        curve = cls(blank[0] if origin is None else origin, blank, duration, closed)
        basis = curve.basis(duration * (np.arange(len(rows)) + 0.5) / len(rows))[0]
        return curve.with_coefficients(np.linalg.lstsq(basis, rows - curve.origin)[0])

    def with_coefficients(self, coefficients: Array) -> "Curve":
        return replace(self, coefficients=coefficients)

    def basis(self, times: Array) -> tuple[Array, Array]:
        """The basis functions (times, terms), and their rates of change."""
        terms = len(self.coefficients)
        if self.closed:
            harmonics, rate = np.arange(1, terms // 2 + 1), 2 * np.pi / self.duration
            phases, one = np.outer(rate * times, harmonics), np.ones((len(times), 1))
            cos, sin = np.cos(phases), np.sin(phases)
            return np.hstack([one, cos / harmonics, sin / harmonics]), rate * np.hstack(
                [0 * one, -sin, cos]
            )
        x, slopes = 2 * times / self.duration - 1, np.diag(np.sqrt(2 * np.arange(terms) + 1))
        values = legendre.legval(x, legendre.legint(slopes, lbnd=-1)).T / 2
        return values, legendre.legval(x, slopes).T / self.duration

    def __call__(self, times: ArrayLike) -> Array:
        """γ (times, m)"""
        return self.origin + self.basis(np.array(times, float, ndmin=1))[0] @ self.coefficients

    def velocity(self, times: ArrayLike) -> Array:
        """γ̇ (times, m)"""
        return self.basis(np.array(times, float, ndmin=1))[1] @ self.coefficients

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """Times and weights for integrals along the curve. An open one's include both ends."""
        if self.closed:
            return self.duration * (np.arange(count) + 0.5) / count, np.full(
                count, self.duration / count
            )
        nodes, weights = legendre.leggauss(count)
        times = self.duration * (np.array([-1, *nodes, 1]) + 1) / 2
        return times, np.pad(weights * self.duration / 2, 1)
