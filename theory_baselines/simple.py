"""Simple protocols: baselines to beat, and starts for the solvers."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.density.fitting import ROUGH
from lorentz_gym.physics.density.orbit import fitted_orbit
from lorentz_gym.physics.errors import NumericalError
from lorentz_gym.physics.ledger import evaluate_protocol
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.theory_baselines.progress import Progress, silent


class Candidate(NamedTuple):
    """A protocol with a rough value, and whether it is the kind that serves as the baseline."""

    value: float
    protocol: Protocol
    plain: bool


def is_cheap(system: System) -> bool:
    """Whether a cycle of the density takes milliseconds, so that searches can be generous."""
    return system.dimension == 1 or system.equations.is_linear


def rough_value(system: System, protocol: Protocol) -> float:
    """Good enough to rank protocols. One that cannot be played ranks last."""
    try:
        if system.has_density:
            return fitted_orbit(system, protocol, ROUGH).value
        return evaluate_protocol(system, protocol, particles=4096, cycles=2).value
    except NumericalError:
        return -np.inf


def ramp(system: System) -> Protocol:
    """A transition's straight line from first to last control, sampled at the steps' midpoints."""
    fractions = (np.arange(system.steps)[:, None] + 0.5) / system.steps
    controls = system.start + fractions * (system.last_control - system.start)
    return Protocol(system.controls.clip(controls), system.dt)


def circle(system: System, reach: float = 1.0, turns: int = 1) -> Protocol:
    """The first two controls go round at constant speed, at `reach` times their bounds."""
    phases = 2 * np.pi * turns * np.arange(system.steps) / system.steps
    actions = np.tile(system.controls.action(system.start), (system.steps, 1))
    actions[:, :2] = (
        reach * np.column_stack([np.cos(phases), np.sin(phases)])[:, : len(system.start)]
    )
    return Protocol(system.controls.from_action(actions), system.dt)


def scribbles(system: System, count: int, steps: int | None = None) -> list[Protocol]:
    """Seeded random smooth protocols. They find optima that no symmetric start leads to."""
    steps = steps or system.steps
    rng = np.random.default_rng(steps)
    phases = np.outer((np.arange(steps) + 0.5) / steps, np.pi * np.arange(1, 3))
    if system.is_transition:
        centre, waves = system.controls.action(ramp(system).controls), np.sin(phases)
    else:
        centre, waves = 0 * system.start, np.hstack([np.cos(2 * phases), np.sin(2 * phases)])
    weights = 0.4 * rng.standard_normal((count, waves.shape[1], len(system.start)))
    return [Protocol(system.controls.from_action(centre + waves @ w), system.dt) for w in weights]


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
            if value < previous and not is_cheap(system):
                break
            yield Candidate(value, protocol, reach == 1 or not is_disc)
            if value <= max(previous, -np.inf if is_cheap(system) else 0):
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
