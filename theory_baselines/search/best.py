"""The best held protocol: tournaments of ascents, at one period or over all."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from lorentz_gym.physics.density.fitting import STANDARD
from lorentz_gym.physics.ensembles import has_fast_density
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.protocol_shapes import random_protocols
from lorentz_gym.physics.system import System
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.threads import map_threads, thread_count
from lorentz_gym.theory_baselines.search.ascent import Ascent, Optimum, Stopping

# Each round says how many protocols of the round before go on, and how far.
Rounds = Sequence[tuple[int, Stopping]]
_FAST: Rounds = (
    (6, Stopping(iterations=12, gain=1e-4)),
    (2, Stopping(iterations=40, gain=1e-5)),
    (1, Stopping(iterations=600, gain=1e-6, accuracy=STANDARD)),
)
_SLOW: Rounds = ((4, Stopping(iterations=10, gain=1e-3)), (1, Stopping(iterations=150, gain=2e-4)))
_EXPLORING: Rounds = (
    (6, Stopping(iterations=15, gain=1e-3)),
    (2, Stopping(iterations=40, gain=1e-3)),
    (1, Stopping(iterations=150, gain=2e-4)),
)


def best_at_period(
    system: System, starts: Sequence[Protocol], progress: Progress = silent
) -> Optimum:
    """The best local optimum from the first few of `starts`, and from two random ones."""
    rounds = _FAST if has_fast_density(system) else _SLOW
    return _tournament(
        system, [*starts[: rounds[0][0] - 2], *random_protocols(system, 2)], rounds, progress
    )


def _tournament(
    system: System, starts: Sequence[Protocol], rounds: Rounds, progress: Progress
) -> Optimum:
    threads = 1 if has_fast_density(system) else thread_count()
    for count, rules in rounds:
        ascents = [Ascent(system, start, rules, progress) for start in starts[:count]]
        ranked = sorted(map_threads(Ascent.run, ascents, threads), key=lambda found: -found.value)
        starts = [found.protocol for found in ranked]
    return ranked[0]


def _refitted(system: System, source: Protocol, steps: int, progress: Progress) -> Optimum:
    """The optimum of `steps` steps that `source` leads to, once repeated and stretched to fit."""
    repeats = max(1, round(steps / len(source)))
    old, new = np.arange(len(source)) / len(source), repeats * np.arange(steps) / steps
    start = np.column_stack([np.interp(new, old, column, period=1) for column in source.controls.T])
    rules = (
        Stopping(iterations=600, gain=3e-6)
        if has_fast_density(system)
        else Stopping(iterations=150, gain=2e-4)
    )
    return Ascent(system, Protocol(start, system.dt), rules, _labelled(progress, steps)).run()


def _labelled(progress: Progress, steps: int) -> Progress:
    return lambda message: progress(f"{steps} steps, {message}")


def best_over_periods(system: System, optimum: Optimum, progress: Progress = silent) -> Optimum:
    """The best engine over whole numbers of steps, by following `optimum` as the period changes."""
    cheap, found = has_fast_density(system), {len(optimum.protocol): optimum}

    def loss(logarithm: float) -> float:
        steps = min(max(round(math.exp(logarithm)), 2), limits.STEPS)
        if steps not in found:
            nearest = found[min(found, key=lambda known: abs(math.log(known / steps)))]
            found[steps] = _refitted(system, nearest.protocol, steps, progress)
        return -found[steps].value

    def leader() -> int:
        return max(found, key=lambda steps: found[steps].value)

    for _ in range(4):
        centre, options = math.log(leader()), {"xatol": 0.01 if cheap else 0.03}
        bounds = (centre - 0.38, centre + 0.38)
        minimize_scalar(loss, bounds=bounds, method="bounded", options=options)
        if inside := abs(math.log(leader()) - centre) < 0.3:
            break
    # A symmetry of the system can favour some numbers of steps over their neighbours.
    for steps in range(max(leader() - 1, 2), leader() + 2) if cheap else ():
        loss(math.log(steps))
    best = found[leader()]
    return best._replace(converged=best.converged and inside)


def explored(system: System, optimum: Optimum, progress: Progress = silent) -> list[Optimum]:
    """Optima of other kinds than `optimum`, from random starts at ever shorter periods."""
    found = [optimum]
    for fraction in (2, 3, 4, 6):
        if (steps := round(system.steps / fraction)) < 4:
            break
        starts = random_protocols(system, _EXPLORING[0][0], steps)
        found.append(_tournament(system, starts, _EXPLORING, _labelled(progress, steps)))
        record = max(other.value for other in found)
        if found[-1].value < record - 0.1 * abs(record):
            break
    return found


def best_of_all_kinds(
    system: System, optimum: Optimum, progress: Progress = silent
) -> tuple[Optimum, Optimum]:
    """After a wide search, the best engine at the system's own period and over all periods."""
    kinds = sorted(explored(system, optimum, progress), key=lambda found: -found.value)
    free = best_over_periods(system, kinds[0], progress)
    return _exchanged(system, optimum, free, kinds[:2], progress)


def _exchanged(
    system: System, own: Optimum, free: Optimum, others: Sequence[Optimum], progress: Progress
) -> tuple[Optimum, Optimum]:
    """A shorter cycle, repeated, may beat the best that was found at the system's own period."""
    if (single := _single_cycle(free.protocol, system)) is not None:
        shorter = best_over_periods(
            system, _refitted(system, single, len(single), progress), progress
        )
        free = shorter if shorter.value > free.value - 1e-4 * abs(free.value) else free
    rivals = [
        k for k in (free, *others) if len(k.protocol) < 0.75 * system.steps and k.value > own.value
    ]
    fitted = [_refitted(system, rival.protocol, system.steps, progress) for rival in rivals]
    own = max([own, *fitted], key=lambda found: found.value)
    return own, max(own, free, key=lambda found: found.value)


def _single_cycle(protocol: Protocol, system: System) -> Protocol | None:
    """One cycle of a protocol that goes through the same one several times."""
    power = (np.abs(np.fft.rfft(system.controls.action(protocol.controls), axis=0)) ** 2).sum(1)
    for repeats in range(len(protocol) // 4, 1, -1):
        if power[repeats::repeats].sum() > 0.98 * power[1:].sum():
            return Protocol(protocol.controls[: round(len(protocol) / repeats)], system.dt)
    return None
