"""The Lorentz-optimal protocol λ = γ* + η: the paper's steps A, B and C."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from lorentz_gym.physics.density.fitting import FINE
from lorentz_gym.physics.ensembles import has_fast_density
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.protocol_shapes import random_protocols
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError, LorentzGymError, NumericalError
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.threads import thread_count
from lorentz_gym.theory_baselines.geometry.exact import DensityLandscape, Landscape
from lorentz_gym.theory_baselines.geometry.sampled_landscape import sampled_landscape
from lorentz_gym.theory_baselines.geometry.sampling import MOVING_KINK, has_moving_kink
from lorentz_gym.theory_baselines.lorentz.action import Minimum, along, minimise_action, value_of
from lorentz_gym.theory_baselines.lorentz.curves import Curve

_SEARCH_ACCURACY = (1e-6, 3e-3)


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """How finely a curve is sought."""

    order: int
    nodes: int
    tolerance: float
    iterations: int
    threads: int


def plan_for(system: System) -> Resolution:
    plan = (
        Resolution(order=13, nodes=96, tolerance=1e-6, iterations=200, threads=1)
        if has_fast_density(system)
        else Resolution(order=5, nodes=22, tolerance=1e-4, iterations=80, threads=thread_count())
    )
    if system.is_transition:
        return replace(plan, nodes=2 * plan.order)
    return replace(plan, order=max(1, min(plan.order, system.steps // 4)))


def landscape_for(
    system: System, progress: Progress = silent, searching: bool = False
) -> Landscape:
    """From the density if there is one, else from samples."""
    if not system.has_density:
        return sampled_landscape(system, progress)
    return DensityLandscape(system, _SEARCH_ACCURACY if searching else FINE)


def obstacle(system: System) -> str | None:
    """Why the system has no Lorentz protocol, if it has none."""
    if (weight := system.objective.without_heat[0]) <= 0:
        return (
            f"The objective's w_out − q_out is {weight:g}, so excess heat costs nothing and the "
            "action has no minimum. A Lorentz protocol needs it above 0."
        )
    return MOVING_KINK if has_moving_kink(system) else None


def optimal_curve(
    system: System, starts: Sequence[Protocol], progress: Progress = silent
) -> Minimum:
    """Step A, from `starts`, which are given most promising first."""
    if reason := obstacle(system):
        raise InputError(reason)
    plan, landscape, found = plan_for(system), landscape_for(system, progress, searching=True), []
    failure: Exception | None = None
    for start in (
        starts[:4] if system.is_transition else [*starts[:1], *random_protocols(system, 3)]
    ):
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
        if found and _is_enough(system, found[-1]):
            break
    if not found:
        raise NumericalError(f"No Lorentz curve was found for {system.name}. {failure}")
    return max(found, key=lambda minimum: (minimum.converged, minimum.value))


def _is_enough(system: System, minimum: Minimum) -> bool:
    """A transition's optima differ by their route. An engine's curve may shrink to a point."""
    if system.is_transition:
        return not has_fast_density(system)
    return minimum.converged and minimum.value > 0.01 * system.thermal_value()


def _first_guess(system: System, start: Protocol, order: int) -> Curve:
    """A curve well inside the bounds, which leaves room for η."""
    if system.is_transition:
        rows = system.start + 0.6 * (start.controls - system.start)
        return Curve.through(rows, system.duration, min(order, len(rows)), system.start)
    middle = start.controls.mean(0)
    return Curve.through(middle + 0.8 * (start.controls - middle), system.duration, order, None)


def polished(system: System, minimum: Minimum, progress: Progress = silent) -> Minimum:
    """If the curve touches no bound, one with more terms that obeys the force law closely."""
    curve, plan = minimum.curve, plan_for(system)
    landscape = landscape_for(system, progress, searching=True)
    if system.controls.reach(realise(system, curve, landscape)[1].controls).max() > 0.99:
        return minimum
    order = max(plan.order, 9)
    rows = curve(curve.duration * (np.arange(512) + 0.5) / 512)
    start = Curve.through(rows, curve.duration, order, None if curve.closed else curve.origin)
    tolerance = plan.tolerance / 1000
    return minimise_action(
        system,
        start,
        landscape,
        4 * order + 4,
        tolerance=tolerance,
        threads=plan.threads,
        progress=progress,
    )


def realise(system: System, curve: Curve, landscape: Landscape) -> tuple[float, Protocol]:
    """The curve's predicted value on more nodes than the search had, and steps B and C.

    The protocol is γ + η at the middle of each step. It may graze a bound between the search's
    nodes, and is clipped there.
    """
    plan = plan_for(system)
    count = 2 * plan.nodes + 1
    nodes = along(curve, landscape, count, np.empty((0, len(system.start))), plan.threads)
    times, extra = curve.quadrature(count)[0], nodes.steering[:, 0]
    if curve.closed:
        times, extra = np.append(times, times[0] + curve.duration), np.vstack([extra, extra[0]])
    eta = CubicSpline(times, extra, bc_type="periodic" if curve.closed else "not-a-knot")
    controls = curve(_midpoints(system)) + eta(_midpoints(system))
    return value_of(system, curve, nodes), Protocol(system.controls.clip(controls), system.dt)


def _midpoints(system: System) -> Array:
    return system.dt * (np.arange(system.steps) + 0.5)


def curve_protocol(system: System, curve: Curve) -> Protocol:
    """γ* alone, without η."""
    return Protocol(system.controls.clip(curve(_midpoints(system))), system.dt)
