"""The Lorentz-optimal protocol λ = γ* + η: the paper's steps A, B and C."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.density.fitting import FINE
from lorentz_gym.physics.errors import InputError, LorentzGymError, NumericalError
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.physics.threads import map_threads, thread_count
from lorentz_gym.theory_baselines.action import Minimum, minimise_action, predicted_value
from lorentz_gym.theory_baselines.curves import Curve
from lorentz_gym.theory_baselines.geometry import DensityLandscape, Landscape
from lorentz_gym.theory_baselines.progress import Progress, silent
from lorentz_gym.theory_baselines.sampled_landscape import sampled_landscape
from lorentz_gym.theory_baselines.simple import is_cheap

_SEARCH_ACCURACY = (1e-6, 3e-3)


class Plan(NamedTuple):
    """How finely a curve is sought."""

    order: int
    nodes: int
    tolerance: float
    iterations: int
    threads: int


def plan_for(system: System) -> Plan:
    if is_cheap(system):
        order, nodes, *rest = 13, 96, 1e-6, 200, 1
    else:
        order, nodes, *rest = 5, 22, 1e-4, 80, thread_count()
    if system.is_transition:
        return Plan(order, 2 * order, *rest)
    return Plan(max(1, min(order, system.steps // 4)), nodes, *rest)


def landscape_for(system: System, progress: Progress = silent, searching: bool = False) -> Landscape:
    """From the density if there is one, else from samples."""
    if not system.has_density:
        return sampled_landscape(system, progress)
    return DensityLandscape(system, _SEARCH_ACCURACY if searching else FINE)


def optimal_curve(system: System, starts: Sequence[Protocol], progress: Progress = silent) -> Minimum:
    """Step A, from the most promising of `starts` that has a geometry all along it."""
    if (weight := system.objective.without_heat[0]) <= 0:
        raise InputError(
            f"The objective's w_out − q_out is {weight:g}, so excess heat costs nothing and the "
            "action has no minimum. The Lorentz protocol needs it above 0."
        )
    plan, landscape, found = plan_for(system), landscape_for(system, progress, searching=True), []
    failure: Exception | None = None
    for start in starts[:4]:
        try:
            found.append(
                minimise_action(
                    system,
                    _first_guess(system, start, plan.order),
                    landscape,
                    plan.nodes,
                    iterations=plan.iterations,
                    tolerance=plan.tolerance,
                    threads=plan.threads,
                    progress=progress,
                )
            )
        except (LorentzGymError, np.linalg.LinAlgError) as error:
            failure = error
        # A transition's optima differ by their route, and are quick to find.
        if found and not (system.is_transition and is_cheap(system)):
            break
    if not found:
        raise NumericalError(f"No Lorentz curve was found for {system.name}. {failure}")
    return max(found, key=lambda minimum: (minimum.converged, minimum.value))


def _first_guess(system: System, start: Protocol, order: int) -> Curve:
    """A curve well inside the bounds, which leaves room for η."""
    if system.is_transition:
        rows = system.start + 0.6 * (start.controls - system.start)
        return Curve.through(rows, system.duration, min(order, len(rows)), system.start)
    middle = start.controls.mean(0)
    return Curve.through(middle + 0.8 * (start.controls - middle), system.duration, order, None)


def confirmed_prediction(system: System, curve: Curve, landscape: Landscape) -> float:
    """The curve's predicted value, with more nodes than the search had."""
    plan = plan_for(system)
    return predicted_value(system, curve, landscape, 2 * plan.nodes + 1, plan.threads)


def counterdiabatic_protocol(system: System, curve: Curve, landscape: Landscape) -> Protocol:
    """Steps B and C at the middle of each step. Between nodes λ may graze a bound, and is clipped."""
    times = system.dt * (np.arange(system.steps) + 0.5)
    points, no_offsets = curve(times), np.empty((0, len(system.start)))
    sites = 2 * plan_for(system).nodes + 1

    def steering(step: int) -> Array:
        return landscape.around(points[step], no_offsets, sites + step)[0].counterdiabatic

    matrices = np.array(map_threads(steering, range(system.steps), plan_for(system).threads))
    extra = np.einsum("nij,nj->ni", matrices, curve.velocity(times))
    return Protocol(system.controls.clip(points + extra), system.dt)


def curve_protocol(system: System, curve: Curve) -> Protocol:
    """γ* alone, without η."""
    times = system.dt * (np.arange(system.steps) + 0.5)
    return Protocol(system.controls.clip(curve(times)), system.dt)
