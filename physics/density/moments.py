"""Linear systems of any dimension, exactly: the state is Z = ⟨z zᵀ⟩ with z = (x, 1)."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from lorentz_gym.physics.density.affine import AffineRepresentation
from lorentz_gym.physics.density.representation import DRIFT, Field
from lorentz_gym.physics.density.series import Operator, SeriesRepresentation
from lorentz_gym.physics.survey import survey_all
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError


class Moments(SeriesRepresentation, AffineRepresentation):
    """A quadratic is zᵀ Q z, with mean Q·Z. The drift is A z, so that Ż = A Z + Z Aᵀ + noise."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._side = side = system.dimension + 1
        self.mass = np.eye(1, side**2, side**2 - 1)[0]
        sizes = np.append(np.sqrt((survey_all(system).thermal ** 2).mean((0, 1))), 1)
        self.scale = np.outer(sizes, sizes).ravel()
        self._noise = 2 * system.diffusion * (np.eye(side).ravel() - self.mass)
        self.step_error = 1e-16
        self.operator = Operator.on_moments(system.diffusion, self.step_error)

    def __reduce__(self) -> tuple[Any, ...]:
        return moments_of, (self.system,)

    def _square(self, vectors: Array) -> Array:
        return vectors.reshape(*vectors.shape[:-1], self._side, self._side)

    def _of_controls(self, entries: Sequence[sympy.Expr], frame: Array | None = None) -> Field:
        function, origin = self.system.function(entries, frame), np.zeros(self.system.dimension)
        return lambda c: function(origin, c).reshape(*c.shape[:-1], -1, self._side**2)

    def _form(self, quadratic: sympy.Expr) -> tuple[sympy.Expr, ...]:
        return _quadratic_form(quadratic, tuple(self.system.equations.coordinates))

    def observable(self, expressions: Sequence[sympy.Expr], frame: Array | None = None) -> Field:
        return self._of_controls([q for e in expressions for q in self._form(e)], frame)

    def _field(self, energy: sympy.Expr, power: sympy.Expr, drift: Sequence[sympy.Expr]) -> Field:
        coordinates = self.system.equations.coordinates
        rows = [entry for v in drift for entry in (*(v.diff(x) for x in coordinates), v)]
        last_row = [sympy.S.Zero] * self._side
        return self._of_controls([*self._form(energy), *self._form(power), *rows, *last_row])

    def advection(self, fields: Array, states: Array) -> Array:
        drift, moments = self._square(fields[..., DRIFT, :]), self._square(states)
        change = drift @ moments + moments @ drift.swapaxes(-1, -2)
        return change.reshape(*change.shape[:-2], -1)

    def spreading(self, states: Array) -> Array:
        return states[..., -1:] * self._noise

    def generator(self, fields: Array) -> Array:
        return self.rate(fields, np.eye(len(self.mass))).T

    def mean_and_covariance(self, state: Array) -> tuple[Array, Array]:
        moments = self._square(state)
        mean = moments[..., :-1, -1]
        return mean, moments[..., :-1, :-1] - mean[..., :, None] * mean[..., None, :]

    @functools.cached_property
    def _force(self) -> Array:
        """The matrix (d, d + 1) with F = matrix · z."""
        step = self.system.diffusion_length
        values = self.system.force(step * np.eye(self._side, self._side - 1))
        return np.vstack([(values[:-1] - values[-1]) / step, values[-1]]).T

    def transport(self, state: Array, rates: Array, fields: Array | None = None) -> Array:
        """The drift −μ∇V = ṁ + S (x − m), with S symmetric and S Σ + Σ S = Σ̇."""
        mean, covariance = self.mean_and_covariance(state)
        changes = self._square(rates)
        velocity = changes[:, :-1, -1]
        carried = velocity[:, :, None] * mean
        variances, frame = np.linalg.eigh(covariance)
        growth = frame.T @ (changes[:, :-1, :-1] - carried - carried.swapaxes(1, 2)) @ frame
        strain = frame @ (growth / np.add.outer(variances, variances)) @ frame.T
        drift = np.zeros_like(changes)
        drift[:, :-1, :-1], drift[:, :-1, -1] = strain, velocity - strain @ mean
        energy = drift.copy()
        energy[:, -1, :-1] = drift[:, :-1, -1]
        power = self._force.T @ drift[:, :-1]
        parts = [-energy / (2 * self.system.mobility), (power + power.swapaxes(1, 2)) / 2, drift]
        return np.stack(parts, axis=1).reshape(len(rates), 3, -1)

    def dissipation(self, state: Array, fields: Array) -> float:
        mean, covariance = self.mean_and_covariance(state)
        score = np.linalg.solve(covariance, np.column_stack([-np.eye(len(mean)), mean]))
        velocity = self._square(fields[DRIFT])[:-1] - self.system.diffusion * score
        return float(np.trace(velocity @ self._square(state) @ velocity.T)) / self.system.mobility

    def weighted(self, state: Array, vectors: Array) -> Array:
        """By Isserlis' theorem, for z with mean m: ⟨f⟩ Z + 2 Z Q Z − 2 (m Q m) m mᵀ."""
        moments, forms = self._square(state), self._square(vectors)
        mean = moments[-1]
        spread = 2 * moments @ forms @ moments
        spread -= 2 * (mean @ forms @ mean)[:, None, None] * np.outer(mean, mean)
        return np.outer(vectors @ state, state) + spread.reshape(len(vectors), -1)

    def values_at(self, vector: Array, positions: Array) -> Array:
        z = np.column_stack([positions, np.ones(len(positions))])
        return np.einsum("ni,ij,nj->n", z, self._square(vector), z)

    def entropy(self, state: Array) -> float:
        covariance = self.mean_and_covariance(state)[1]
        return float(np.linalg.slogdet(2 * math.pi * math.e * covariance)[1]) / 2

    def sampler(self, state: Array) -> Callable[[np.random.Generator, int], Array]:
        mean, covariance = self.mean_and_covariance(state)
        factor = np.linalg.cholesky(covariance)
        return lambda rng, count: mean[:, None] + factor @ rng.standard_normal((len(mean), count))

    def repaired(self, states: Array) -> "Moments":
        covariances = self.mean_and_covariance(states)[1]
        if not (np.isfinite(states).all() and np.linalg.eigvalsh(covariances).min() > 0):
            raise NumericalError(
                f"The ensemble of {self.system.name} spreads without limit: the potential does not "
                "confine it against the force under these controls. Stiffen the trap."
            )
        return self

    def finer(self) -> "Moments":
        return self


@functools.lru_cache(maxsize=32)
def moments_of(system: System) -> Moments:
    return Moments(system)


@functools.lru_cache(maxsize=1024)
def _quadratic_form(
    quadratic: sympy.Expr, coordinates: tuple[sympy.Symbol, ...]
) -> tuple[sympy.Expr, ...]:
    """The entries of Q, row by row, as expressions to be evaluated at x = 0."""
    halves = [quadratic.diff(x) / 2 for x in coordinates]
    rows = [[*(half.diff(x) for x in coordinates), half] for half in halves]
    return (*(entry for row in rows for entry in row), *halves, quadratic)
