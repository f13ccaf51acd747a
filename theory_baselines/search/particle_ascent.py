"""Climb to a local optimum without a density, by stochastic gradients through the particles.

Each iteration plays the protocol on fresh noise, and differentiates the paths with that noise held
fixed. An engine's ensemble runs on from one iteration to the next, so it stays periodic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import LorentzGymError, NumericalError
from lorentz_gym.theory_baselines.lorentz.angles import with_angles, within_bounds
from lorentz_gym.theory_baselines.search.ascent import Optimum, smoothed
from lorentz_gym.theory_baselines.search.simple import useful_reach
from lorentz_gym.theory_baselines.search.stakes import Stakes, relaxation_rates

_MOMENTUM = 0.7
_MEMORY = 8  # relaxation times over which a control's effect is followed
_OUTLIER = 2.5  # a path that hesitates on a barrier has a huge gradient: the most that one counts
_SETTLED = 0.005  # of the stake, which the last quarter of the iterations may still gain


@dataclass(frozen=True, kw_only=True)
class NoisyLeg:
    """How far a stochastic ascent goes. Its steps shrink from `stride`, in units of the bounds."""

    iterations: int
    particles: int
    stride: float


class PathGradient:
    """Estimates of the value and gradient of protocols of one length."""

    def __init__(self, system: System, particles: int, rng: np.random.Generator) -> None:
        from lorentz_gym.physics.particles import adjoint  # imports numba

        if system.is_transition and system.entropy_weight:
            raise adjoint.no_entropy_gradient(system)
        self._prices = np.append(system.row_prices, np.zeros(len(system.equations.observables)))
        self._system, self._rng = system, rng
        self._ensemble = adjoint.DifferentiableEnsemble(system, particles)
        self._phase: int | None = None

    def __call__(self, protocol: Protocol) -> tuple[float, Array]:
        system = self._system
        work, _, stored = system.objective.without_heat
        if system.is_transition:
            self._ensemble.reset(0, self._rng)
            controls, durations = protocol.rows_with_ends(system)
            prices = np.tile(self._prices, (len(controls), 1))
            prices[-1, -1] += system.equations.final is not None
            prices[0, 0] += work - stored
            prices[-1, 1] -= work - stored
            values, gradient = self._swept(controls, durations, prices)
            return float(values.sum()), gradient[1:-1]
        count, duration = len(protocol), protocol.durations[0]
        relaxation = 1 / (relaxation_rates(system).min() * duration + 1e-300)
        ahead = math.ceil(np.clip(_MEMORY * relaxation, count / 3, 3 * count))
        if self._phase is None:
            self._ensemble.reset(0, self._rng)
            for control in np.tile(protocol.controls, (math.ceil(ahead / count), 1)):
                self._ensemble.step(control, duration)
            self._phase = 0
        # The rows ahead only show what the others lead to. The next sweep begins where they end.
        rows = (self._phase + np.arange(count + ahead)) % count
        self._phase = (int(rows[-1]) + 1) % count
        prices = np.tile(self._prices, (len(rows), 1)) / protocol.duration
        values, gradient = self._swept(protocol.controls[rows], protocol.durations[rows], prices)
        return float(values[-count:].sum()), gradient[np.argsort(rows[:count])]

    def _swept(self, controls: Array, durations: Array, prices: Array) -> tuple[Array, Array]:
        """Each row's share of the value, and the gradient of their sum."""
        ensemble = self._ensemble
        steps = [ensemble.step(*row) for row in zip(controls, durations, strict=True)]
        readings = np.array([step.readings for step in steps])
        by_positions = np.zeros((self._system.dimension, ensemble.particles))
        gradient = np.empty_like(controls)
        for row in reversed(range(len(steps))):
            by_positions, gradient[row] = ensemble.pull_back(steps[row], by_positions, prices[row])
        return (prices * readings).sum(1), gradient


def ascend_noisily(
    stakes: Stakes,
    start: Protocol,
    leg: NoisyLeg,
    rng: np.random.Generator,
    tick: Callable[[], None] = lambda: None,
) -> Optimum:
    """The mean of the later iterates from `start`. Its value is that of their noisy plays."""
    try:
        with np.errstate(all="ignore"):
            return _ascend(
                stakes, start, leg, PathGradient(stakes.system, leg.particles, rng), tick
            )
    except LorentzGymError as error:
        return Optimum(-math.inf, start, failure=str(error))


def _ascend(
    stakes: Stakes, start: Protocol, leg: NoisyLeg, estimate: PathGradient, tick: Callable[[], None]
) -> Optimum:
    system, allowed = stakes.system, with_angles(stakes.system)
    free = allowed.unfold(start.controls, margin=1e-2)
    momentum, typical = np.zeros_like(free), math.inf
    iterates, values, gradients = [], [], []
    for iteration in range(leg.iterations):
        controls = within_bounds(system, allowed.fold(free))
        value, gradient = estimate(Protocol(controls, start.durations))
        direction = smoothed(system, smoothed(system, allowed.fold_gradient(free, gradient)))
        if not math.isfinite(size := float(np.sqrt(np.mean(direction**2))) + 1e-300):
            raise NumericalError(
                f"A gradient through the particles of {system.name} is not finite."
            )
        weight = min(1.0, _OUTLIER * typical / size)
        typical = 0.8 * typical + 0.2 * weight * size if iteration else size
        # One scale for all rows keeps the smoothing, which Adam's scale for each would undo.
        momentum = _MOMENTUM * momentum + (1 - _MOMENTUM) * weight * direction / typical
        free = (
            free + useful_reach(system) * leg.stride * (1 - iteration / leg.iterations) * momentum
        )
        iterates.append(free)
        values.append(value)
        gradients.append(weight * gradient)
        tick()
    quarter = max(leg.iterations // 4, 2)
    controls = within_bounds(system, allowed.fold(np.mean(iterates[-quarter:], axis=0)))
    earlier, later = np.array(values[-2 * quarter :]).reshape(2, -1)
    stake, noise = stakes.of(later.mean()), math.sqrt((earlier.var() + later.var()) / quarter)
    settled = later.mean() - earlier.mean() < _SETTLED * stake + 2 * noise
    residual = allowed.best_gain(controls, np.mean(gradients[-2 * quarter :], axis=0)) / stake
    return Optimum(float(later.mean()), Protocol(controls, start.durations), settled, residual)
