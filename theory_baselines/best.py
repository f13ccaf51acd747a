"""The best held protocol within the bounds, by exact gradients from several starts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import minimize, minimize_scalar

from lorentz_gym.physics import limits
from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.density.fitting import ROUGH, STANDARD, Accuracy
from lorentz_gym.physics.density.orbit import Orbit, fitted_orbit, resolved_orbit
from lorentz_gym.physics.errors import NumericalError
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.survey import survey_all
from lorentz_gym.physics.system import System
from lorentz_gym.physics.threads import map_threads, thread_count
from lorentz_gym.theory_baselines.progress import Progress, silent
from lorentz_gym.theory_baselines.simple import is_cheap

_WINDOW = 10  # iterations over which a gain is judged


class Optimum(NamedTuple):
    """Where an ascent ended. Its value is that of the search grid: play the protocol to know."""

    value: float
    protocol: Protocol
    converged: bool


class _Round(NamedTuple):
    starts: int
    iterations: int
    gain: float  # over the window, relative: less than this counts as converged
    accuracy: Accuracy


# Each round keeps the best few of the one before.
_GENEROUS = (_Round(5, 25, 1e-4, ROUGH), _Round(2, 400, 1e-6, ROUGH), _Round(1, 400, 1e-7, STANDARD))
_FRUGAL = (_Round(2, 8, 1e-3, ROUGH), _Round(1, 120, 1e-4, ROUGH))
_THOROUGH = (_Round(4, 25, 1e-4, ROUGH), _Round(1, 600, 1e-5, ROUGH))


def best_protocol(
    system: System, starts: Sequence[Protocol], progress: Progress = silent, thorough: bool = False
) -> Optimum:
    """The best local optimum reached from `starts`, which are given most promising first."""
    rounds = _GENEROUS if is_cheap(system) else _THOROUGH if thorough else _FRUGAL
    return _tournament(system, starts, rounds, progress)


def _tournament(
    system: System, starts: Sequence[Protocol], rounds: Sequence[_Round], progress: Progress
) -> Optimum:
    threads = 1 if is_cheap(system) else thread_count()
    for rules in rounds:
        ascents = [_Ascent(system, start, rules, progress) for start in starts[: rules.starts]]
        ranked = sorted(map_threads(_Ascent.run, ascents, threads), key=lambda found: -found.value)
        starts = [found.protocol for found in ranked]
    return ranked[0]


def best_period(system: System, optimum: Optimum, progress: Progress = silent) -> Optimum:
    """The best engine over whole numbers of steps, from the optimum at one of them."""
    cheap = is_cheap(system)
    rounds = [_Round(1, 300, 1e-6, ROUGH) if cheap else _Round(1, 150, 1e-4, ROUGH)]
    found = {len(optimum.protocol): optimum}

    def loss(logarithm: float) -> float:
        steps = min(max(round(math.exp(logarithm)), 2), limits.STEPS)
        if steps not in found:
            nearest = found[min(found, key=lambda known: abs(math.log(known / steps)))]
            start = _stretched(nearest.protocol, steps, system.dt)
            found[steps] = _tournament(
                system, [start], rounds, lambda text: progress(f"{steps} steps, {text}")
            )
        return -found[steps].value

    def leader() -> int:
        return max(found, key=lambda steps: found[steps].value)

    for _ in range(3):
        centre = math.log(leader())
        options = {"xatol": 0.01 if cheap else 0.03}
        minimize_scalar(loss, bounds=(centre - 0.5, centre + 0.5), method="bounded", options=options)
        if inside := abs(math.log(leader()) - centre) < 0.4:
            break
    # A symmetry of the system can favour some numbers of steps over their neighbours.
    for steps in range(max(leader() - 2, 2), leader() + 3) if cheap else ():
        loss(math.log(steps))
    best = found[leader()]
    return best._replace(converged=best.converged and inside)


def _stretched(protocol: Protocol, steps: int, dt: float) -> Protocol:
    old, new = np.arange(len(protocol)) / len(protocol), np.arange(steps) / steps
    columns = [np.interp(new, old, column, period=1) for column in protocol.controls.T]
    return Protocol(np.column_stack(columns), dt)


class _Ascent:
    """L-BFGS in coordinates that have no bounds, and in which slow changes are as stiff as fast."""

    def __init__(self, system: System, start: Protocol, rules: _Round, progress: Progress) -> None:
        self._system, self._start, self._rules, self._progress = system, start, rules, progress
        self._origin = system.controls.unfold(start.controls, margin=1e-3)
        self._history: list[float] = []

    def _smoothed(self, rows: Array) -> Array:
        """A wiggle of frequency ω costs about ω² / (ω² + rate²). This undoes that, symmetrically."""
        count = len(rows)
        rate = min(survey_all(self._system).stiffness.max() * self._system.dt / 2, 2)
        lowest = 2 * np.pi / count
        if self._system.is_transition:
            gain = np.hypot(1, rate / np.hypot(lowest / 2 * np.arange(count), lowest / 2))
            return idct(gain[:, None] * dct(rows, axis=0), axis=0)
        gain = np.hypot(1, rate / np.hypot(lowest * np.arange(count // 2 + 1), lowest))
        return np.fft.irfft(gain[:, None] * np.fft.rfft(rows, axis=0), count, axis=0)

    def _loss(self, flat: Array) -> tuple[float, Array]:
        allowed, stride = self._system.controls, 0.02 * math.sqrt(len(self._start))
        free = self._origin + stride * self._smoothed(flat.reshape(self._origin.shape))
        protocol = Protocol(allowed.fold(free), self._start.durations)
        try:
            self._orbit = orbit = self._played(protocol)
            gradient = stride * self._smoothed(allowed.fold_gradient(free, orbit.gradient()))
        except NumericalError:  # a trial step went too far, and the line search will come back
            return -self._best.value / self._unit + 1, 0 * flat
        if orbit.value > self._best.value:
            self._best = Optimum(orbit.value, protocol, False)
        return -orbit.value / self._unit, -gradient.ravel() / self._unit

    def _played(self, protocol: Protocol) -> Orbit:
        return resolved_orbit(self._orbit.space, protocol, self._orbit)

    def _after_iteration(self, flat: Array) -> None:
        self._history.append(self._best.value)
        self._progress(f"best protocol: {self._best.value:.7g}")
        if self._gain(_WINDOW) < self._rules.gain:
            raise StopIteration

    def _gain(self, window: int) -> float:
        if len(self._history) <= window:
            return math.inf
        return (self._history[-1] - self._history[-1 - window]) / max(abs(self._best.value), self._unit)

    def run(self) -> Optimum:
        system = self._system
        self._orbit = fitted_orbit(system, self._start, self._rules.accuracy)
        self._best = Optimum(self._orbit.value, self._start, False)
        self._unit = system.kT / (1 if system.is_transition else self._start.duration)
        result = minimize(
            self._loss,
            np.zeros(self._origin.size),
            jac=True,
            method="L-BFGS-B",
            callback=self._after_iteration,
            options={"maxiter": self._rules.iterations, "maxcor": 40, "ftol": 1e-12, "maxls": 8},
        )
        stalled = self._gain(min(_WINDOW, max(len(self._history) - 1, 1))) < self._rules.gain
        flat = np.linalg.norm(result.jac) ** 2 < self._rules.gain * max(abs(result.fun), 1)
        return self._best._replace(converged=bool(result.success or stalled or flat))
