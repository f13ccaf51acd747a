"""The stationary state of a held control, and its response to a change of control."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from lorentz_gym.physics.density.fitting import FINE, representation_for, resolved
from lorentz_gym.physics.density.representation import ENERGY, Representation
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError


class Stationary:
    """The state with 𝓛 ρ = 0.

    Given `near`, a solution for an almost equal control, it reuses that one's factorisation and
    is right to second order in the difference. That is all a finite difference needs.
    """

    def __init__(
        self, space: Representation, control: Array, near: "Stationary | None" = None
    ) -> None:
        self.space, self.control, self._near = space, control, near
        self.fields = space.fields(control)
        if near is None:
            # Adding anchor ⊗ mass makes 𝓛 invertible, and changes nothing on states without mass.
            anchor = space.mass * space.scale / space.system.dt
            matrix = space.generator(self.fields) - np.outer(anchor, space.mass)
            self._factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
            state = self.solve(-anchor)
            self.state: Array = state / (space.mass @ state)
        else:
            self._factors = near._factors
            self.state = self._corrected(near.state, np.zeros_like(near.state))

    def solve(self, rates: Array) -> Array:
        """𝓛⁻¹ of rates (..., n) that carry no mass."""
        return lu_solve(self._factors, rates.T, trans=1, check_finite=False).T

    def _corrected(self, guess: Array, rates: Array) -> Array:
        return guess + self.solve(rates - self.space.rate(self.fields, guess))

    @functools.cached_property
    def field_slopes(self) -> Array:
        return self.space.field_slopes(self.control)

    @functools.cached_property
    def pushes(self) -> Array:
        """μ ∇·(ρ ∇ ∂U/∂λ_i): how each control first moves the state, of shape (m, n)."""
        return self.space.advection(self.field_slopes, self.state)

    @functools.cached_property
    def response(self) -> Array:
        """∂ρ/∂λ_i (m, n)."""
        if self._near is None:
            return self.solve(-self.pushes)
        return self._corrected(self._near.response, -self.pushes)


def resolved_stationary(space: Representation, control: Array) -> Stationary:
    """The stationary state on `space`, or on a better grid if it needs one."""

    def compute(trial: Representation) -> tuple[Stationary, Array]:
        solution = Stationary(trial, control)
        return solution, solution.state[None]

    return resolved(space, compute)[1]


def confirmed_stationary(
    system: System, control: Array, measure: Callable[[Stationary], Array], agreement: float
) -> Stationary:
    """The stationary state on a grid on which `measure` is what it is on a finer one.

    A smooth density can still be wrong: the shares of two wells hang on the tiny flux between.
    """
    solution = resolved_stationary(representation_for(system, control[None], FINE), control)
    for _ in range(5):
        if (space := solution.space.finer()) is solution.space:
            return solution
        finer = resolved_stationary(space, control)
        expected = measure(finer)
        if np.abs(measure(solution) - expected).max() <= agreement * np.abs(expected).max():
            return solution
        solution = finer
    raise NumericalError(
        f"The stationary state of {system.name} at {system.controls.describe(control)} keeps "
        "changing with the grid: a barrier is too high to resolve the flux over it. Lower it."
    )


@functools.lru_cache(maxsize=32)
def starting_state(system: System) -> tuple[Representation, Array]:
    """The stationary state of the system's first control, on a fine grid of its own."""

    def boltzmann(space: Representation) -> tuple[Array, Array]:
        energy = space.fields(system.start)[ENERGY] / system.kT
        weights = np.exp(energy.min() - energy)
        return weights / weights.sum(), weights[None] / weights.sum()

    if not system.equations.is_linear and all(force == 0 for force in system.equations.force):
        return resolved(representation_for(system, system.start[None], FINE), boltzmann)
    agreement = 1e-7 if system.dimension == 1 else 1e-4
    solution = confirmed_stationary(
        system, system.start, lambda s: np.append(s.space.moments @ s.state, 1), agreement
    )
    return solution.space, solution.state


def start_on(space: Representation) -> Array:
    """The system's starting state in `space`."""
    source, state = starting_state(space.system)
    return space.adopt(state, source)
