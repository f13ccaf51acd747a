"""Simple protocols: baselines to beat, and starts for the solvers."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lorentz_gym.physics.density.fitting import ROUGH
from lorentz_gym.physics.density.orbit import fitted_orbit
from lorentz_gym.physics.ensembles import has_fast_density
from lorentz_gym.physics.ledger import evaluate_protocol
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.protocol_shapes import circle, ramp
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError
from lorentz_gym.runtime.progress import Progress, silent


class Candidate(NamedTuple):
    """A protocol with a rough value, and whether it is the kind that serves as the baseline."""

    value: float
    protocol: Protocol
    plain: bool


def rough_value(system: System, protocol: Protocol) -> float:
    """Good enough to rank protocols. One that cannot be played ranks last."""
    try:
        if system.has_density:
            return fitted_orbit(system, protocol, ROUGH).value
        return evaluate_protocol(system, protocol, particles=4096, cycles=2).value
    except NumericalError:
        return -np.inf


def candidates(system: System, progress: Progress = silent) -> list[Candidate]:
    """Simple protocols of different kinds, the most promising first."""
    found = []
    for candidate in _detours(system) if system.is_transition else _circles(system):
        progress(f"simple protocols: {candidate.value:.5g}")
        found.append(candidate)
    return sorted(found, key=lambda candidate: -candidate.value)


def _detours(system: System) -> Iterator[Candidate]:
    """The ramp, and the ramp bent each way along each control: optima differ by their route."""
    straight, allowed = ramp(system), system.controls
    yield Candidate(rough_value(system, straight), straight, True)
    bend = np.sin(np.pi * (np.arange(system.steps)[:, None] + 0.5) / system.steps)
    for direction, sign in itertools.product(np.diag(allowed.radius), (0.5, -0.5)):
        protocol = Protocol(allowed.clip(straight.controls + sign * bend * direction), system.dt)
        yield Candidate(rough_value(system, protocol), protocol, False)


def _circles(system: System) -> Iterator[Candidate]:
    """Each way round and at several sizes, with more turns for as long as that pays."""
    is_disc = system.controls.has_disc
    for sign, reach in itertools.product((1, -1), (1.0, 0.6) if is_disc else (0.9, 0.6, 0.35)):
        previous = -np.inf
        for turns in range(1, max(2, system.steps // 4)):
            protocol = _with_overtones(system, circle(system, reach, sign * turns))
            value = rough_value(system, protocol)
            if value < previous and not has_fast_density(system):
                break
            yield Candidate(value, protocol, reach == 1 or not is_disc)
            if value <= max(previous, -np.inf if has_fast_density(system) else 0):
                break
            previous = value


def _with_overtones(system: System, protocol: Protocol) -> Protocol:
    """Swing any further controls at the frequency and phase that the value's gradient favours."""
    if len(system.start) <= 2 or not system.has_density:
        return protocol
    try:
        gradient = fitted_orbit(system, protocol, ROUGH).gradient()
    except NumericalError:
        return protocol
    spectrum = np.fft.rfft(gradient[:, 2:], axis=0)
    strongest = np.abs(spectrum) == np.abs(spectrum).max(0)
    swing: Array = np.fft.irfft(spectrum * strongest, system.steps, axis=0)
    actions = system.controls.action(protocol.controls)
    actions[:, 2:] = 0.8 * np.abs(actions[:, :2]).max() * swing / (np.abs(swing).max(0) + 1e-300)
    return Protocol(system.controls.from_action(actions), system.dt)
