"""The Lorentz action of a curve, and the curve that minimises it. This is the paper's step A.

For the objective w W_out + n W_nc + u Δ⟨U⟩, the predicted total is minus

    ∫ [w (γ̇ g γ̇ / μ + γ̇·A^qs) + n (γ̇·A^nc − σ_hk)] dt,

and a transition adds w ⟨U_λf − U_γ⟩ − u Δ⟨U⟩ at its free end. In this gauge the boundary term
needs no entropy.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import LorentzGymError
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.threads import map_threads
from lorentz_gym.theory_baselines.geometry.exact import (
    DensityLandscape,
    Geometry,
    Landscape,
    stacked,
)
from lorentz_gym.theory_baselines.lorentz.curves import Curve

_STEP = 1e-5  # of the finite differences, in units of the controls' ranges


class Nodes(NamedTuple):
    """A curve at its quadrature nodes. The geometry's axes are (node, offset, ...)."""

    basis: Array
    rates: Array
    weights: Array
    points: Array
    velocities: Array
    geometry: Geometry

    @property
    def steering(self) -> Array:
        """The counterdiabatic term η (node, offset, m): the paper's step B."""
        return np.einsum("noij,nj->noi", self.geometry.counterdiabatic, self.velocities)


def along(
    curve: Curve, landscape: Landscape, nodes: int, offsets: Array, threads: int = 1
) -> Nodes:
    times, weights = curve.quadrature(nodes)
    points = curve(times)
    sites = map_threads(
        lambda i: stacked(landscape.around(points[i], offsets, i)), range(len(times)), threads
    )
    return Nodes(*curve.basis(times), weights, points, curve.velocity(times), stacked(sites))


def lagrangian_parts(system: System, geometry: Geometry) -> tuple[Array, Array, Array]:
    """M, A and Φ of the objective's Lagrangian γ̇ M γ̇ + γ̇·A − Φ."""
    work, fuel, _ = system.objective.without_heat
    one_form = work * geometry.one_form_qs + fuel * geometry.one_form_nc
    return work * geometry.metric / system.mobility, one_form, fuel * geometry.housekeeping


def action_terms(system: System, curve: Curve, sampled: Nodes) -> Array:
    """Each node's share (node, offset) of the action."""
    mass, one_form, potential = lagrangian_parts(system, sampled.geometry)
    velocity, geometry = sampled.velocities, sampled.geometry
    kinetic = np.einsum("ni,noij,nj->no", velocity, mass, velocity)
    terms = sampled.weights[:, None] * (
        kinetic + np.einsum("ni,noi->no", velocity, one_form) - potential
    )
    if not curve.closed:
        work, _, stored = system.objective.without_heat
        terms[0] += stored * geometry.energy[0]
        terms[-1] += (work - stored) * geometry.final_energy[-1] - work * geometry.energy[-1]
    return terms


def value_of(system: System, curve: Curve, sampled: Nodes) -> float:
    """Minus the action, per unit time for an engine."""
    action = float(action_terms(system, curve, sampled)[:, 0].sum())
    return -action / (curve.duration if curve.closed else 1)


def predicted_value(system: SystemLike, curve: Curve, nodes: int = 256) -> float:
    """The value if the density followed the stationary states along `curve` exactly."""
    system = load_system(system)
    no_offsets = np.empty((0, len(system.start)))
    return value_of(system, curve, along(curve, DensityLandscape(system), nodes, no_offsets))


class Minimum(NamedTuple):
    value: float
    curve: Curve
    converged: bool


class _Problem:
    """The action, the room left by λ = γ + η at each node, and their derivatives."""

    def __init__(
        self, system: System, start: Curve, landscape: Landscape, nodes: int, threads: int
    ) -> None:
        self._system, self._start, self._landscape = system, start, landscape
        self._nodes, self._threads = nodes, threads
        self._steps = _STEP * system.controls.radius
        self._balls = np.unique(system.controls.same_ball, axis=0)
        self._at: bytes | None = None
        self._room = np.empty(0)
        self.unit = system.kT  # of the action
        self.stride = system.controls.radius  # of the coefficients
        self._measure(np.zeros(start.coefficients.size), strict=True)

    def curve(self, x: Array) -> Curve:
        change = self.stride * x.reshape(self._start.coefficients.shape)
        return self._start.with_coefficients(self._start.coefficients + change)

    def rescale(self) -> None:
        """Choose units in which the Hessian is about 1, as the solver first assumes."""
        sampled = self._sampled
        mass = (
            np.abs(np.einsum("nii->ni", sampled.geometry.metric[:, 0])).mean(0)
            / self._system.mobility
        )
        stiffness = 2 * mass * (sampled.weights @ sampled.rates[:, -1] ** 2)
        self.stride = np.minimum(
            np.sqrt(self.unit / stiffness), 0.25 * self._system.controls.radius
        )
        self._at = None

    def _measure(self, x: Array, strict: bool = False) -> None:
        if self._at == x.tobytes():
            return
        self._at, curve = x.tobytes(), self.curve(x)
        try:
            sampled = along(
                curve, self._landscape, self._nodes, np.diag(self._steps), self._threads
            )
            self._action, self._gradient = self._action_of(curve, sampled)
            self._room, self._room_gradient = self._room_of(sampled)
            self._sampled = sampled
        except (LorentzGymError, np.linalg.LinAlgError):
            if strict:
                raise
            self._action = self._action + 1e3 * (
                abs(self._action) + 1
            )  # the line search comes back

    def _action_of(self, curve: Curve, sampled: Nodes) -> tuple[float, Array]:
        terms = action_terms(self._system, curve, sampled)
        mass, one_form, _ = lagrangian_parts(self._system, sampled.geometry)
        momentum = 2 * np.einsum("nij,nj->ni", mass[:, 0], sampled.velocities) + one_form[:, 0]
        force = (terms[:, 1:] - terms[:, :1]) / self._steps
        gradient = sampled.basis.T @ force + sampled.rates.T @ (sampled.weights[:, None] * momentum)
        return float(terms[:, 0].sum()) / self.unit, (gradient * self.stride).ravel() / self.unit

    def _room_of(self, sampled: Nodes) -> tuple[Array, Array]:
        allowed, steering = self._system.controls, sampled.geometry.counterdiabatic
        extra = sampled.steering
        actions = allowed.action(sampled.points + extra[:, 0])
        by_point = (
            np.eye(len(self._steps)) + (extra[:, 1:] - extra[:, :1]).swapaxes(1, 2) / self._steps
        )
        pull = -2 * (actions / allowed.radius)[:, None] * self._balls  # (node, ball, control)
        gradient = np.einsum("nbj,nk->nbkj", pull @ by_point, sampled.basis)
        gradient += np.einsum("nbj,nk->nbkj", pull @ steering[:, 0], sampled.rates)
        room = (1 - actions**2 @ self._balls.T).ravel()
        return room, (gradient * self.stride).reshape(len(room), -1)

    def action(self, x: Array) -> tuple[float, Array]:
        self._measure(x)
        return self._action, self._gradient

    def room(self, x: Array) -> Array:
        self._measure(x)
        return self._room

    def room_gradient(self, x: Array) -> Array:
        self._measure(x)
        return self._room_gradient


def minimise_action(
    system: System,
    start: Curve,
    landscape: Landscape,
    nodes: int,
    *,
    iterations: int = 150,
    tolerance: float = 1e-6,
    threads: int = 1,
    progress: Progress = silent,
) -> Minimum:
    """The curve of least action near `start`, among those that keep γ + η within the bounds."""
    problem = _Problem(system, start, landscape, nodes, threads)
    problem.rescale()
    per = -problem.unit / (start.duration if start.closed else 1)
    origin = np.zeros(start.coefficients.size)
    result = minimize(
        problem.action,
        origin,
        jac=True,
        method="SLSQP",
        constraints=[{"type": "ineq", "fun": problem.room, "jac": problem.room_gradient}],
        callback=lambda x: progress(f"Lorentz curve: {per * problem.action(x)[0]:.6g}"),
        options={"maxiter": iterations, "ftol": tolerance * max(1, abs(problem.action(origin)[0]))},
    )
    value = per * problem.action(result.x)[0]
    return Minimum(value, problem.curve(result.x), bool(result.success) and math.isfinite(value))
