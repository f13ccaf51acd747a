"""The best constant action: what an agent gets without learning anything about time or state."""

import math

import numpy as np
from scipy.optimize import minimize

from lorentz_gym.physics.density.orbit import fitted_orbit
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import LorentzGymError
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.theory_baselines.search.simple import rough_value

_SPREAD = 4  # trial controls for each control that the system has
_POLISHED = 2  # of the trials
_MOST_CHOICES = 512  # of switches, up to which all are tried
_PLAYS = 10  # of particles for each control, in polishing


def constants_yield_nothing(system: System) -> bool:
    """Whether every constant is worth 0: a held engine does no work, and only burns fuel."""
    earns = system.objective.without_heat[1] != 0 or system.equations.has_running_bonus
    return not system.is_transition and not earns


def best_constant(system: System, progress: Progress = silent) -> Array:
    """The allowed control (m,) that yields most if it is held from beginning to end."""
    from scipy.stats import qmc  # slow to import

    allowed, size = system.controls, len(system.start)
    spread = 2.4 * qmc.Halton(size, scramble=False).random(_SPREAD * size) - 1.2
    ends = allowed.clip(np.linspace(system.start, system.last_control, 3))
    trials = np.unique([*ends, allowed.centre, *allowed.from_action(spread)], axis=0)

    def value(control: Array) -> float:
        progress("best constant action")
        return rough_value(system, Protocol([control], system.duration))

    if allowed.choices and math.prod(allowed.choices) <= _MOST_CHOICES:
        return max(allowed.chosen(np.array(list(np.ndindex(allowed.choices)))), key=value)
    ranked = sorted(trials, key=value, reverse=True)
    if system.has_density:
        return max((allowed.snap(_climbed(system, c)) for c in ranked[:_POLISHED]), key=value)
    # Every play has the same noise, so the value is a smooth function of the control.
    result = minimize(
        lambda action: -value(allowed.from_action(action)),
        allowed.action(ranked[0]),
        method="COBYQA",
        bounds=[(-1, 1)] * size,
        options={"maxfev": _PLAYS * size, "initial_tr_radius": 0.2, "final_tr_radius": 5e-3},
    )
    return allowed.from_action(result.x)


def _climbed(system: System, control: Array) -> Array:
    allowed, reached = system.controls, [(-np.inf, control)]

    def loss(free: Array) -> tuple[float, Array]:
        orbit = fitted_orbit(system, Protocol([allowed.fold(free)], system.duration))
        reached.append((orbit.value, allowed.fold(free)))
        return -orbit.value, -allowed.fold_gradient(free, orbit.gradient()[0])

    try:
        origin = allowed.unfold(control, margin=1e-3)
        unit = np.abs(loss(origin)[1]).max() + 1e-300
        minimize(
            lambda free: tuple(part / unit for part in loss(free)),
            origin,
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": 40, "gtol": 1e-5},
        )
    except LorentzGymError:
        pass  # what was reached before the failure still counts
    return max(reached, key=lambda pair: pair[0])[1]
