"""Smooth curves γ(t) in control space: Fourier series, polynomials and splines."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.results import Result

_DEGREE = 3


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Result):
    """γ(t) = origin + basis(t) · coefficients + winding · t / duration.

    A closed curve's basis is 1, then cos kωt / k and sin kωt / k. An open curve's is the integrals
    from t = 0 of the Legendre polynomials, so that it begins at its origin and ends anywhere.
    With `knots` it is cubic B-splines instead, which can follow a speed that varies a hundredfold.

    Attributes:
        origin: Where an open curve begins (m,).
        coefficients: One row for each basis function (terms, m).
        duration: The length of the cycle or of the transition.
        closed: Whether it is an engine's cycle.
        winding: How far each angle among the controls advances in one cycle (m,), if any does.
        knots: A spline's rising times, from 0 to `duration`.

    Example:
        ```python
        curve = lorentz_protocol("Ring").curve
        points = curve(np.linspace(0, curve.duration, 100))
        ```
    """

    origin: Array
    coefficients: Array
    duration: float
    closed: bool
    winding: Array | None = None
    knots: Array | None = field(default=None, repr=False)

    @classmethod
    def through(
        cls,
        rows: Array,
        duration: float,
        order: int,
        origin: Array | None,
        winding: Array | None = None,
    ) -> "Curve":
        """The nearest Fourier series or polynomial to a protocol.

        Args:
            rows: Controls (n, m) that are held for equal times. Their angles must not jump.
            duration: Of them all.
            order: The highest harmonic, or the degree.
            origin: Where an open curve begins. With None the curve is closed.
            winding: See the attribute.
        """
        closed = origin is None
        blank = np.zeros((2 * order + 1 if closed else order, rows.shape[1]))
        curve = cls(blank[0] if origin is None else origin, blank, duration, closed, winding)
        return curve.fitted(duration * (np.arange(len(rows)) + 0.5) / len(rows), rows)

    def with_coefficients(self, coefficients: Array) -> "Curve":
        """The same kind of curve with other `coefficients` (terms, m)."""
        return replace(self, coefficients=coefficients)

    def with_knots(self, knots: Array) -> "Curve":
        """A spline on these `knots` that stays at the origin, to be `fitted` next."""
        terms = len(knots) - 1 if self.closed else len(knots) + _DEGREE - 2
        return replace(self, coefficients=np.zeros((terms, len(self.origin))), knots=knots)

    def fitted(self, times: Array, points: Array) -> "Curve":
        """The curve of this kind that passes nearest to `points` (n, m) at `times` (n,)."""
        wanted = points - self.origin - np.outer(times, self._drift)
        return self.with_coefficients(np.linalg.lstsq(self.basis(times)[0], wanted)[0])

    @property
    def _drift(self) -> Array:
        return 0 * self.origin if self.winding is None else self.winding / self.duration

    @functools.cached_property
    def _splines(self) -> BSpline:
        knots, terms = np.asarray(self.knots), len(self.coefficients)
        if self.closed:
            before, after = knots[-1 - _DEGREE : -1], knots[1 : 1 + _DEGREE]
            extended = np.concatenate([before - self.duration, knots, after + self.duration])
            columns = np.eye(terms)[np.arange(terms + _DEGREE) % terms]
            return BSpline(extended, columns, _DEGREE, extrapolate="periodic")
        return BSpline(np.pad(knots, _DEGREE, mode="edge"), np.eye(terms + 1)[:, 1:], _DEGREE)

    def basis(self, times: Array) -> tuple[Array, Array]:
        """The basis functions (times, terms) at `times`, and their rates of change."""
        if self.knots is not None:
            return self._splines(times), self._splines(times, 1)
        terms = len(self.coefficients)
        if self.closed:
            harmonics, rate = np.arange(1, terms // 2 + 1), 2 * np.pi / self.duration
            phases, one = np.outer(rate * times, harmonics), np.ones((len(times), 1))
            cos, sin = np.cos(phases), np.sin(phases)
            values = np.hstack([one, cos / harmonics, sin / harmonics])
            return values, rate * np.hstack([0 * one, -sin, cos])
        x, slopes = 2 * times / self.duration - 1, np.diag(np.sqrt(2 * np.arange(terms) + 1))
        values = legendre.legval(x, legendre.legint(slopes, lbnd=-1)).T / 2
        return values, legendre.legval(x, slopes).T / self.duration

    def __call__(self, times: ArrayLike) -> Array:
        """γ (times, m) at one time or several."""
        instants = np.array(times, float, ndmin=1)
        swing = self.basis(instants)[0] @ self.coefficients
        return self.origin + swing + np.outer(instants, self._drift)

    def velocity(self, times: ArrayLike) -> Array:
        """γ̇ (times, m) at one time or several."""
        return self.basis(np.array(times, float, ndmin=1))[1] @ self.coefficients + self._drift

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """About `count` times and their weights, for integrals along the curve.

        An open curve's include both of its ends, with no weight.
        """
        if self.closed and self.knots is None:
            spacing = self.duration / count
            return spacing * (np.arange(count) + 0.5), np.full(count, spacing)
        edges = np.array([0, self.duration]) if self.knots is None else self.knots
        nodes, weights = legendre.leggauss(math.ceil(count / (len(edges) - 1)))
        half = np.diff(edges)[:, None] / 2
        times, weights = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        if self.closed:
            return times, weights
        return np.array([0, *times, self.duration]), np.pad(weights, 1)
