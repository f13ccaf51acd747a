"""Climb from one held protocol to a local optimum within the bounds, by exact gradients."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import minimize

from lorentz_gym.physics.density.fitting import ROUGH, Accuracy
from lorentz_gym.physics.density.orbit import Orbit, fitted_orbit, resolved_orbit
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.survey import survey_all
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError
from lorentz_gym.runtime.progress import Progress

_WINDOW = 10  # iterations over which a gain is judged


class Optimum(NamedTuple):
    """Where an ascent ended. Its value is that of the search grid: play the protocol to know."""

    value: float
    protocol: Protocol
    converged: bool


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """When an ascent ends, and on what grid it runs."""

    iterations: int
    gain: float  # over the window, relative: less than this counts as converged
    accuracy: Accuracy = ROUGH


class Ascent:
    """L-BFGS in coordinates that have no bounds, and in which slow changes are as stiff as fast."""

    def __init__(
        self, system: System, start: Protocol, stopping: Stopping, progress: Progress
    ) -> None:
        self._system, self._start, self._stopping, self._progress = (
            system,
            start,
            stopping,
            progress,
        )
        self._origin = system.controls.unfold(start.controls, margin=1e-3)
        self._history: list[float] = []
        self._best = Optimum(-math.inf, start, False)
        self._unit = system.thermal_value(start.duration)

    def _smoothed(self, rows: Array) -> Array:
        """A wiggle of frequency ω costs about ω² / (ω² + rate²). This symmetric map undoes it."""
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
        if self._gain(_WINDOW) < self._stopping.gain:
            raise StopIteration

    def _gain(self, window: int) -> float:
        if len(self._history) <= window:
            return math.inf
        return (self._history[-1] - self._history[-1 - window]) / max(
            abs(self._best.value), self._unit
        )

    def run(self) -> Optimum:
        system = self._system
        self._orbit = fitted_orbit(system, self._start, self._stopping.accuracy)
        self._best = Optimum(self._orbit.value, self._start, False)
        result = minimize(
            self._loss,
            np.zeros(self._origin.size),
            jac=True,
            method="L-BFGS-B",
            callback=self._after_iteration,
            options={"maxiter": self._stopping.iterations, "maxcor": 40, "ftol": 1e-12, "maxls": 8},
        )
        stalled = self._gain(min(_WINDOW, max(len(self._history) - 1, 1))) < self._stopping.gain
        flat = np.linalg.norm(result.jac) ** 2 < self._stopping.gain * max(abs(result.fun), 1)
        return self._best._replace(converged=bool(result.success or stalled or flat))
