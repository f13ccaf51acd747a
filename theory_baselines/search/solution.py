"""All the reference figures of a system. Every value comes from playing a protocol."""

import contextlib
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.density.fitting import require_density
from lorentz_gym.physics.density.orbit import confirmed_orbit
from lorentz_gym.physics.ledger import evaluate_protocol
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.errors import InputError, LorentzGymError, NumericalError
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.results import Result
from lorentz_gym.theory_baselines.lorentz import optimal
from lorentz_gym.theory_baselines.lorentz.curves import Curve
from lorentz_gym.theory_baselines.search.ascent import Optimum
from lorentz_gym.theory_baselines.search.best import best_at_period, best_over_periods
from lorentz_gym.theory_baselines.search.bounds import bound
from lorentz_gym.theory_baselines.search.floor import best_constant, constants_yield_nothing
from lorentz_gym.theory_baselines.search.simple import Candidate, candidates
from lorentz_gym.theory_baselines.search.store import Record, cached, known

_PREDICTION_AGREEMENT = 5e-3  # between the search's grid and nodes, and finer ones


@dataclass(frozen=True, eq=False, repr=False)
class Played(Result):
    """A held, bounded protocol, and the value that it yields. `stderr` is 0 on the density."""

    protocol: Protocol = field(repr=False)
    played: float
    stderr: float
    converged: bool


@dataclass(frozen=True, eq=False, repr=False)
class Lorentz(Played):
    """λ = γ* + η. `predicted` is minus the action of γ*, which needs full control to reach."""

    curve: Curve = field(repr=False)
    predicted: float
    without_eta: Played = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """`best` is None without a density, and `lorentz` if `lorentz_protocol` would refuse."""

    bound: float | None
    baseline: Played  # constant speed, or a transition's linear ramp
    lorentz: Lorentz | None
    best: Played | None
    best_free_period: Played | None
    floor: float | None = None

    def summary(self) -> dict[str, Any]:
        """Each reference's value, by name."""
        return {name: getattr(part, "played", part) for name, part in super().summary().items()}


def solve(
    system: SystemLike, *, free_period: bool = False, progress: Progress = silent
) -> Solution:
    """The references of `system`. `free_period` adds the best engine over all periods."""
    system = load_system(system)
    if free_period:
        _require_engine(system)
    return Solution(
        bound(system),
        baseline_protocol(system, progress=progress),
        None if optimal.obstacle(system) else lorentz_protocol(system, progress=progress),
        best_protocol(system, progress=progress) if system.has_density else None,
        best_protocol(system, free_period=True, progress=progress) if free_period else None,
        floor_protocol(system, progress=progress).played,
    )


def _require_engine(system: System) -> None:
    require_density(system)
    if system.is_transition:
        raise InputError(
            f"{system.name} is a transition, and has no period to free. Set its steps instead."
        )


def _play(system: System, protocol: Protocol, converged: bool, progress: Progress) -> Record:
    progress("confirming a value")
    result, limit = evaluate_protocol(system, protocol, split=False), bound(system)
    if (
        limit is not None
        and result.value > limit + 5 * result.stderr + 1e-6 * system.thermal_value()
    ):
        raise NumericalError(
            f"A protocol for {system.name} gave {result.value:.7g}, above the bound of "
            f"{limit:.7g}. That is a numerical fault: please report it with the system."
        )
    controls = protocol.controls.tolist()
    return {
        "controls": controls,
        "played": result.value,
        "stderr": result.stderr,
        "converged": converged,
    }


def _played(system: System, record: Record) -> Played:
    protocol = Protocol(record["controls"], system.dt)
    return Played(protocol, record["played"], record["stderr"], record["converged"])


def _candidates(system: System, progress: Progress) -> list[Candidate]:
    """`candidates`, computed once."""

    def compute() -> Record:
        found = candidates(system, progress)
        return {"all": [[c.value, c.protocol.controls.tolist(), c.plain] for c in found]}

    rows = cached(system, "simple", compute)["all"]
    return [
        Candidate(value, Protocol(controls, system.dt), plain) for value, controls, plain in rows
    ]


def baseline_protocol(system: SystemLike, *, progress: Progress = silent) -> Played:
    """The best constant-speed circle (a disc's rim is the stiffest clamp), or the linear ramp."""
    system = load_system(system)

    def compute() -> Record:
        if shipped := known(system).get("baseline"):
            return _play(system, Protocol(shipped["controls"], system.dt), True, progress)
        plain = next(c for c in _candidates(system, progress) if c.plain)
        return _play(system, plain.protocol, True, progress)

    return _played(system, cached(system, "baseline", compute))


def floor_protocol(system: SystemLike, *, progress: Progress = silent) -> Played:
    """The best constant action within the bounds, held for all of the system's steps."""
    system = load_system(system)
    if constants_yield_nothing(system):
        return Played(Protocol([system.start] * system.steps, system.dt), 0.0, 0.0, True)

    def compute() -> Record:
        held = Protocol([best_constant(system, progress)] * system.steps, system.dt)
        return _play(system, held, True, progress)

    return _played(system, cached(system, "floor", compute))


def _curve(system: System, record: Record) -> Curve:
    origin = system.start if system.is_transition else 0 * system.start
    return Curve(
        origin, np.array(record["coefficients"]), system.duration, not system.is_transition
    )


def _search_curve(system: System, progress: Progress = silent) -> Record:
    starts = [candidate.protocol for candidate in _candidates(system, progress)]
    minimum = optimal.optimal_curve(system, starts, progress)
    coefficients = minimum.curve.coefficients.tolist()
    return {"coefficients": coefficients, "converged": minimum.converged, "searched": minimum.value}


def lorentz_protocol(system: SystemLike, *, progress: Progress = silent) -> Lorentz:
    """The Lorentz-optimal protocol of an engine or a transition, for the system's objective."""
    system = load_system(system)

    def compute() -> Record:
        found = known(system).get("lorentz") or _search_curve(system, progress)
        curve, landscape = _curve(system, found), optimal.landscape_for(system, progress)
        progress("counterdiabatic term")
        predicted, protocol = optimal.realise(system, curve, landscape)
        size = abs(predicted) + system.thermal_value()
        agrees = abs(predicted - found.get("searched", predicted)) <= _PREDICTION_AGREEMENT * size
        converged = bool(found["converged"] and agrees)
        bare = _play(system, optimal.curve_protocol(system, curve), converged, progress)
        extras = {"coefficients": found["coefficients"], "predicted": predicted, "bare": bare}
        return _play(system, protocol, converged, progress) | extras

    record = cached(system, "lorentz", compute)
    return Lorentz(
        **vars(_played(system, record)),
        curve=_curve(system, record),
        predicted=record["predicted"],
        without_eta=_played(system, record["bare"]),
    )


def _search_best(system: System, progress: Progress = silent) -> Optimum:
    """Starting from the Lorentz protocol too makes sure that the result is no worse than it."""
    starts = [
        candidate.protocol
        for candidate in _candidates(system, progress)
        if np.isfinite(candidate.value)
    ]
    with contextlib.suppress(LorentzGymError):  # the search does not depend on there being one
        starts.insert(0, lorentz_protocol(system, progress=progress).protocol)
    return best_at_period(system, starts, progress)


def best_protocol(
    system: SystemLike, *, free_period: bool = False, progress: Progress = silent
) -> Played:
    """The best known protocol with held, bounded controls: of the system's steps, or of any."""
    system = load_system(system)
    (_require_engine if free_period else require_density)(system)
    kind = "free_period" if free_period else "best"

    def compute() -> Record:
        if shipped := known(system).get(kind):
            return _play(
                system, Protocol(shipped["controls"], system.dt), shipped["converged"], progress
            )
        if free_period:
            own = best_protocol(system, progress=progress)
            found = best_over_periods(
                system, Optimum(own.played, own.protocol, own.converged), progress
            )
        else:
            found = _search_best(system, progress)
        return _play(system, found.protocol, found.converged, progress)

    return _played(system, cached(system, kind, compute))


@functools.lru_cache(maxsize=32)
def sudden_jump_value(system: System) -> float:
    """A transition's value if it jumps at once to its last control, and waits there."""
    protocol = Protocol([system.last_control], system.duration)
    return confirmed_orbit(system, protocol).value
