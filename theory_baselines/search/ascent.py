"""Climb from one held protocol to a local optimum within the bounds, by adjoint gradients."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import OptimizeResult, minimize

from lorentz_gym.physics.density.fitting import Accuracy, representation_for
from lorentz_gym.physics.density.orbit import fitted_orbit, resolved_orbit
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import LorentzGymError, NumericalError
from lorentz_gym.theory_baselines.lorentz.angles import with_angles, within_bounds
from lorentz_gym.theory_baselines.search.stakes import Stakes, relaxation_rates
from lorentz_gym.theory_baselines.search.warm_orbit import Slope, WarmOrbit

_WINDOW = 8  # iterations over which a gain is judged
_RESTARTS = 6  # after failures, or line searches that found nothing
_HOPE = 4  # further windows, each as good as the last, that might yet reach the rival
_SMALL_RESIDUAL = 0.1
_PASSES = 4  # over the cycle, for one value and gradient
_REFIT_WORK = 1.5
_COSTLIER = 5  # times, from one grid to the next. A step that needs more is taken back.
_CHEAP_STEP = 2e-4  # seconds
_MARGIN = 1e-3  # inside the bounds, where a control can still leave them


class Optimum(NamedTuple):
    """Where an ascent ended.

    Attributes:
        value: On the search's grid: play the protocol to know. It is −∞ if nothing could be played.
        protocol: The best that was reached.
        converged: Whether the ascent stopped gaining, with no numerical failure in its way.
        residual: What moving every row to its best allowed control would gain to first order, as
            a share of what is at stake. Pontryagin's condition makes it 0.
        work: The arithmetic that it took, in units of roughly a second on one core.
        failure: The last numerical failure, if there was one.
    """

    value: float
    protocol: Protocol
    converged: bool = False
    residual: float = math.inf
    work: float = 0.0
    failure: str = ""


@dataclass(frozen=True, kw_only=True)
class Leg:
    """How far an ascent goes, and how exactly it plays.

    Attributes:
        iterations: The most that it takes.
        gain: It has converged once eight iterations gain less than this share of what is at stake.
        accuracy: Of its grid.
        joined: See `WarmOrbit`. With 0 every periodic state is solved exactly.
        work: The most that it does. See `Optimum.work`.
        held: For each control, whether it stays as it is. By default none does.
    """

    iterations: int
    gain: float
    accuracy: Accuracy
    joined: float = 0.03
    work: float = math.inf
    held: tuple[bool, ...] = (False,)


def smoothed(system: System, rows: Array) -> Array:
    """A wiggle of frequency ω costs about ω² / (ω² + rate²). This symmetric map undoes it."""
    count = len(rows)
    rate = min(relaxation_rates(system).max() * system.dt / 2, 2)
    lowest = 2 * np.pi / count
    if system.is_transition:
        gain = np.hypot(1, rate / np.hypot(lowest / 2 * np.arange(count), lowest / 2))
        return idct(gain[:, None] * dct(rows, axis=0), axis=0)
    gain = np.hypot(1, rate / np.hypot(lowest * np.arange(count // 2 + 1), lowest))
    return np.fft.irfft(gain[:, None] * np.fft.rfft(rows, axis=0), count, axis=0)


def ascend(
    stakes: Stakes,
    start: Protocol,
    leg: Leg,
    rival: float = -math.inf,
    tick: Callable[[], None] = lambda: None,
) -> Optimum:
    """The optimum that `start` leads to. It gives up once it has no hope of reaching `rival`."""
    try:
        with np.errstate(all="ignore"):
            return _Ascent(stakes, start, leg, rival, tick).run()
    except (LorentzGymError, np.linalg.LinAlgError) as error:
        return Optimum(-math.inf, start, failure=str(error))


class _Ascent:
    """L-BFGS in coordinates that have no bounds, and in which slow changes are as stiff as fast."""

    def __init__(
        self, stakes: Stakes, start: Protocol, leg: Leg, rival: float, tick: Callable[[], None]
    ) -> None:
        self._stakes, self._system, self._leg = stakes, stakes.system, leg
        self._rival, self._tick = rival, tick
        self._allowed = with_angles(stakes.system)
        self._orbit = WarmOrbit(fitted_orbit(self._system, start, leg.accuracy), leg.joined)
        self._protocol, self._slope = start, _finite(self._orbit.slope(start))
        self._history: list[float] = []
        self._work = self._work_at_fitting = 0.0

    def run(self) -> Optimum:
        caution, converged, failure = 1.0, False, ""
        for _ in range(_RESTARTS):
            before = self._slope.value
            try:
                self._climb(caution)
            except (NumericalError, np.linalg.LinAlgError) as error:
                # A step went where nothing can be played: go on from before it, with smaller ones.
                caution, failure = caution / 8, str(error)
                self._history.clear()
                continue
            # If the line search gives up from a fresh start too, there is no more to be had.
            stuck = not self._must_stop() and self._is_negligible(self._slope.value - before)
            converged = self._has_stalled() or (stuck and self._is_level())
            if (converged or stuck or self._must_stop()) and self._is_confirmed():
                break
            converged = False
        converged = bool(converged and (not failure or self._is_level()))
        value, residual = self._slope.value, self._residual()
        return Optimum(value, self._protocol, converged, residual, self._work, failure)

    def _residual(self) -> float:
        gain = self._allowed.best_gain(self._protocol.controls, self._slope.gradient)
        stakes, value = self._stakes, self._slope.value
        return gain / (stakes.of(value) if stakes.gains(value) else stakes.thermal)

    def _is_level(self) -> bool:
        return self._residual() < _SMALL_RESIDUAL

    def _is_confirmed(self) -> bool:
        """Solve the periodic state exactly. If laps have misled, go on without them."""
        estimate, exact = self._slope.value, self._orbit.exact_value(self._protocol)
        if abs(exact - estimate) < max(self._leg.gain, 1e-4) * self._stakes.of(
            max(exact, self._rival)
        ):
            self._slope = self._slope._replace(value=exact)
            return True
        self._leg = replace(self._leg, joined=0.0)
        self._move_to(self._orbit.space)
        self._history.clear()
        return False

    def _move_to(self, space: Representation, most_seconds: float = math.inf) -> None:
        orbit = resolved_orbit(space, self._protocol, most_seconds=most_seconds)
        self._orbit = WarmOrbit(orbit, self._leg.joined)
        self._slope = _finite(self._orbit.slope(self._protocol))

    def _shrink_grid(self) -> None:
        """A grid only ever grows to hold what it meets. Now and then, try a fresh one."""
        if self._work - self._work_at_fitting > _REFIT_WORK:
            self._work_at_fitting, system = self._work, self._system
            controls = self._protocol.rows_with_ends(system)[0]
            space = representation_for(system, controls, self._leg.accuracy)
            if len(space.mass) < 0.6 * len(self._orbit.space.mass):
                with contextlib.suppress(NumericalError):
                    self._move_to(space, self._orbit.space.step_seconds)

    def _climb(self, caution: float) -> None:
        allowed, system = self._allowed, self._system
        origin = allowed.unfold(self._protocol.controls, _MARGIN)
        unit = self._stakes.of(self._slope.value)
        pull = np.linalg.norm(smoothed(system, allowed.fold_gradient(origin, self._slope.gradient)))
        # The first step has length 1. It must not promise more than there is to gain.
        promise = max(unit, self._stakes.thermal)
        stride = caution * min(0.02 * math.sqrt(len(origin)), promise / (pull + 1e-300))
        baseline, latest = self._slope.value, (self._protocol, self._slope)

        def loss(flat: Array) -> tuple[float, Array]:
            nonlocal latest
            free = origin + stride * smoothed(system, flat.reshape(origin.shape))
            controls = within_bounds(system, allowed.fold(free))
            controls = np.where(self._leg.held, self._protocol.controls, controls)
            protocol = Protocol(controls, self._protocol.durations)
            latest = protocol, (slope := self._played(protocol))
            gradient = stride * smoothed(system, allowed.fold_gradient(free, slope.gradient))
            gradient *= np.logical_not(self._leg.held)
            return (baseline - slope.value) / unit, -gradient.ravel() / unit

        def after_iteration(intermediate_result: OptimizeResult) -> None:
            if latest[1].value > self._slope.value:
                self._protocol, self._slope = latest
            self._history.append(latest[1].value)
            self._tick()
            self._shrink_grid()
            if self._has_stalled() or self._must_stop():
                raise StopIteration

        minimize(
            loss,
            np.zeros(origin.size),
            jac=True,
            method="L-BFGS-B",
            callback=after_iteration,
            options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxls": 6},
        )

    def _played(self, protocol: Protocol) -> Slope:
        """A step that seems to gain is believed only on a grid that holds it."""
        slope, space = self._orbit.slope(protocol), self._orbit.space
        self._work += _work_of(space, protocol)
        if slope.value < self._slope.value and _is_finite(slope):
            return slope
        if (better := space.repaired(slope.states)) is not space:
            most = max(_COSTLIER * max(space.step_seconds, better.step_seconds / 4), _CHEAP_STEP)
            orbit = resolved_orbit(better, protocol, most_seconds=most)
            self._orbit = WarmOrbit(orbit, self._leg.joined)
            self._slope = self._orbit.slope(self._protocol)
            slope = self._orbit.slope(protocol)
        return _finite(slope)

    def _is_negligible(self, gain: float) -> bool:
        return abs(gain) < self._leg.gain * self._stakes.of(self._slope.value)

    def _has_stalled(self) -> bool:
        history = self._history
        return len(history) > _WINDOW and self._is_negligible(np.ptp(history[-1 - _WINDOW :]))

    def _must_stop(self) -> bool:
        history = self._history
        hopeless = len(history) > _WINDOW and (
            history[-1] + _HOPE * np.ptp(history[-1 - _WINDOW :]) < self._rival
        )
        return hopeless or len(history) >= self._leg.iterations or self._work > self._leg.work


def _is_finite(slope: Slope) -> bool:
    return math.isfinite(slope.value) and bool(np.isfinite(slope.gradient).all())


def _finite(slope: Slope) -> Slope:
    if not _is_finite(slope):
        raise NumericalError("The value or its gradient is not finite.")
    return slope


def _work_of(space: Representation, protocol: Protocol) -> float:
    """Roughly the seconds of one value and gradient. A clock would make results depend on load."""
    return 1e-3 + _PASSES * space.step_seconds * protocol.duration / space.system.dt
