"""The stationary state of a held control, and its response to a change of control."""

import functools

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.density.fitting import FINE, representation_for, resolved
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.system import System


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


@functools.lru_cache(maxsize=32)
def starting_state(system: System) -> tuple[Representation, Array]:
    """The stationary state of the system's first control, on a fine grid of its own."""
    space = representation_for(system, system.start[None], FINE)
    solution = resolved_stationary(space, system.start)
    return solution.space, solution.state


def start_on(space: Representation) -> Array:
    """The system's starting state in `space`."""
    source, state = starting_state(space.system)
    return space.adopt(state, source)
