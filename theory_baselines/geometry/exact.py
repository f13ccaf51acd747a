"""The thermodynamic geometry at a point γ of control space, from the stationary density."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from lorentz_gym.physics.density.fitting import FINE, Accuracy, representation_for
from lorentz_gym.physics.density.representation import ENERGY, POWER, Representation
from lorentz_gym.physics.density.stationary import (
    Stationary,
    confirmed_stationary,
    resolved_stationary,
)
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Geometry:
    """What the Lorentz action needs at one point. U_i is ∂U/∂γ^i, and ⟨·⟩ the stationary mean.

    With φ_i solved from ∂ρ/∂γ^i = ∇·(ρ ∇φ_i), the fields are:
    """

    metric: Array  # g_ij = ⟨∇φ_i·∇φ_j⟩
    one_form_qs: Array  # ⟨U_i⟩
    one_form_nc: Array  # ⟨F·∇φ_i⟩, which differs from it by the free energy's gradient
    housekeeping: Array  # σ_hk = ⟨F∘ẋ⟩
    onsager: Array  # A_ij = μ ⟨∇U_i·∇U_j⟩
    response: Array  # B_ij = −∂⟨U_i⟩/∂γ^j
    energy: Array  # ⟨U_γ⟩
    final_energy: Array  # ⟨U⟩ just after a jump to the system's last control

    @property
    def magnetic_field(self) -> Array:
        """(dA)_ij = ∂_i A_j − ∂_j A_i, the same in either gauge."""
        return self.response - self.response.swapaxes(-1, -2)

    @property
    def counterdiabatic(self) -> Array:
        """The matrix A⁻¹ B that turns a velocity γ̇ into the counterdiabatic term η."""
        ridge = 1e-12 * self.onsager * np.eye(self.onsager.shape[-1])
        return np.linalg.solve(self.onsager + ridge, self.response)

    def parts(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def stacked(geometries: list[Geometry]) -> Geometry:
    """Several geometries as one, with a new first axis in every field."""
    parts = [geometry.parts() for geometry in geometries]
    return Geometry(**{name: np.array([part[name] for part in parts]) for name in parts[0]})


class Landscape(Protocol):
    """Geometry as a function of γ. `site` names one of a curve's points, which move little."""

    def around(self, point: Array, offsets: Array, site: int = 0) -> list[Geometry]:
        """The geometry at `point`, and then at each of the tiny `offsets` (j, m) from it."""


class DensityLandscape:
    """Exact for a linear system. Otherwise each site has a grid that follows it."""

    def __init__(self, system: System, accuracy: Accuracy = FINE) -> None:
        self._system, self._accuracy = system, accuracy
        self._spaces: dict[int, tuple[Representation, Array]] = {}

    def stationary(self, point: Array, site: int = 0) -> Stationary:
        system = self._system
        space, fitted_at = self._spaces.get(site, (None, point))
        if space is None or np.abs((point - fitted_at) / system.controls.radius).max() > 0.15:
            space, fitted_at = representation_for(system, point[None], self._accuracy), point
        solution = resolved_stationary(space, point)
        self._spaces[site] = solution.space, fitted_at
        return solution

    def around(self, point: Array, offsets: Array, site: int = 0) -> list[Geometry]:
        centre = self.stationary(point, site)
        nearby = [Stationary(centre.space, point + offset, centre) for offset in offsets]
        return [_of_stationary(solution) for solution in (centre, *nearby)]


def _of_stationary(solution: Stationary) -> Geometry:
    space, state, response = solution.space, solution.state, solution.response
    mobility, conjugate = space.system.mobility, solution.field_slopes[:, ENERGY]
    steering = solution.steering(response)  # the fields of φ_i / μ
    metric = -mobility * steering[:, ENERGY] @ response.T
    return Geometry(
        metric=(metric + metric.T) / 2,
        one_form_qs=conjugate @ state,
        one_form_nc=-steering[:, POWER] @ state,
        housekeeping=np.asarray(space.input_power(solution.fields, state)),
        onsager=-conjugate @ solution.pushes.T,
        response=-conjugate @ response.T,
        energy=solution.fields[ENERGY] @ state,
        final_energy=space.fields(space.system.last_control)[ENERGY] @ state,
    )


def checked_point(system: System, point: ArrayLike) -> Array:
    array = np.array(point, dtype=float, ndmin=1)
    if array.shape != system.start.shape or not np.isfinite(array).all():
        raise InputError(
            f"The point is {point!r}. Give a finite value for each of "
            f"{', '.join(system.controls.names)}."
        )
    return array


def geometry_at(system: System, point: ArrayLike) -> Geometry:
    """The geometry at γ = `point`, which may lie outside the bounds on λ."""
    measure = functools.cache(_of_stationary)
    agreement = 1e-6 if system.dimension == 1 else 1e-3
    solution = confirmed_stationary(
        system, checked_point(system, point), lambda s: measure(s).metric, agreement
    )
    return measure(solution)


def free_energy(system: System, point: ArrayLike) -> float:
    """⟨U⟩ + kT ⟨ln ρ⟩ in the stationary state. Its gradient is A^qs − A^nc."""
    solution = DensityLandscape(system).stationary(checked_point(system, point))
    entropy = solution.space.entropy(solution.state)
    return float(solution.fields[ENERGY] @ solution.state - system.kT * entropy)
