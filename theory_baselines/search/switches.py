"""Turn a protocol whose switches may lie between their values into one that respects them."""

import dataclasses

import numpy as np

from lorentz_gym.physics.density.orbit import fitted_orbit
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.progress import Progress
from lorentz_gym.theory_baselines.search.ascent import Optimum, ascend
from lorentz_gym.theory_baselines.search.plan import plan_for
from lorentz_gym.theory_baselines.search.simple import rough_value
from lorentz_gym.theory_baselines.search.stakes import Stakes

_TRIES = 12  # single changes, the most promising by the gradient, before giving up
_ROUNDS = 400


def _dithered(system: System, controls: Array) -> Array:
    """Sum-up rounding: each row makes up for the errors so far, which keeps the running mean."""
    rows, owed = controls.copy(), np.zeros(controls.shape[1])
    for index, row in enumerate(controls):
        rows[index] = system.controls.snap(row + owed)
        owed += row - rows[index]
    return rows


def with_switches(system: System, stakes: Stakes, relaxed: Optimum, progress: Progress) -> Optimum:
    """Round the optimum of the `relaxed` system, and change one row at a time while that pays."""
    leg, durations = plan_for(system).polish, relaxed.protocol.durations

    def played(controls: Array) -> Optimum:
        protocol = Protocol(controls, durations)
        progress("best protocol: setting its switches")
        return relaxed._replace(
            value=rough_value(system, protocol, leg.accuracy), protocol=protocol
        )

    rows = relaxed.protocol.controls
    best = max(
        map(played, (system.controls.snap(rows), _dithered(system, rows))), key=lambda o: o.value
    )
    for _ in range(_ROUNDS if system.has_density else 0):
        trials = map(played, _changes(system, best.protocol))
        if (better := next((t for t in trials if t.value > best.value), None)) is None:
            break
        best = better
    if system.has_density and not system.controls.choices:
        held = dataclasses.replace(leg, held=tuple(system.controls.is_switch))
        best = max(best, ascend(stakes, best.protocol, held), key=lambda optimum: optimum.value)
    return best


def _changes(system: System, protocol: Protocol) -> list[Array]:
    gradient, options = fitted_orbit(system, protocol).gradient(), []
    for column, values in enumerate(system.controls.values):
        for value in () if values is None else values:
            steps = value - protocol.controls[:, column]
            options += [
                (gradient[r, column] * steps[r], r, column, value) for r in np.flatnonzero(steps)
            ]
    changed = []
    for _, row, column, value in sorted(options, reverse=True)[:_TRIES]:
        changed.append(protocol.controls.copy())
        changed[-1][row, column] = value
    return changed
