"""How a system's particles are stepped: how finely, how carefully, and in what precision."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from lorentz_gym.physics.roughness import features
from lorentz_gym.physics.survey import Survey, drift_slopes, survey, survey_all, survey_throughout
from lorentz_gym.physics.system import System
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError

_STEP_FRACTION = 0.16  # of the fastest time scale; keeps the bias of a power below 0.3%
_KINK_FRACTION = 0.4  # of a substep's noise, by which a kink may change its move
_TYPICAL = 0.99  # the quantile that stands in for the maximum where slopes have no bound
_TAIL = 14  # kT
_MANY_SUBSTEPS = 32


@dataclass(frozen=True)
class Scheme:
    """Heun's method is of second order on a smooth potential, and of first on a `rough` one."""

    rate: float  # substeps per unit time
    rough: bool  # walls reflect, moves are capped, and W_nc follows the path
    double: bool  # float64 in place of float32
    top_speed: float = math.inf  # the cap on a rough scheme's drift, if the noise is less
    division: int = 1  # divides each substep further
    draws: int = 1  # with 2, a substep has the noise of two under the scheme of `division` 2

    def substeps(self, duration: float) -> int:
        return self.division * max(math.ceil(duration * self.rate - 1e-6), 1) if duration else 0

    def refined(self, factor: float, duration: float) -> "Scheme":
        """With `factor` times the substeps in `duration`."""
        return replace(self, rate=math.ceil(factor * self.substeps(duration)) / duration)


def checked(system: System, scheme: Scheme) -> Scheme:
    if (count := scheme.substeps(system.dt)) > limits.SUBSTEPS:
        raise InputError(
            f"A step of {system.name} takes {count:,} substeps, past the limit of "
            f"{limits.SUBSTEPS:,}. Shorten dt, or soften the stiffest potential."
        )
    return scheme


@functools.lru_cache(maxsize=32)
def first_scheme(system: System) -> Scheme:
    """For any allowed control, from the formulas alone. A rough one is still to be measured."""
    if (place := features(system).jump) is not None:
        way_out = ", or use the density back end" if system.has_density else ""
        raise InputError(
            f"The potential of {system.name} jumps near {system.coordinates} = {place.round(6)}, "
            f"which particles cannot feel. Round the jump off, as in tanh(x/0.05){way_out}."
        )
    region = survey_all(system)
    rate = region.fastest_rate / _STEP_FRACTION
    if _is_rough(region, max(rate, 1 / system.dt)):
        return rough_scheme(survey_throughout(system))
    return Scheme(rate, rough=False, double=_needs_double(region, rate))


def scheme_under(system: System, controls: Array) -> Scheme:
    """For the start and `controls` (j, m) alone, which may need far less than the stiffest."""
    scheme = first_scheme(system)
    if scheme.rough or scheme.substeps(system.dt) > _MANY_SUBSTEPS:
        region = replace(survey(system, np.vstack([system.start, controls])), controls=controls)
        if scheme.rough:
            scheme = rough_scheme(region)
        elif not _is_rough(
            region, rate := max(region.fastest_rate / _STEP_FRACTION, 1 / system.dt)
        ):
            scheme = replace(scheme, rate=rate)
    return checked(system, scheme)


def _is_rough(region: Survey, rate: float) -> bool:
    """Whether there is more to the potential than the slopes at typical positions show."""
    system = region.system
    if system.equations.is_linear:
        return False
    if (
        system.equations.is_piecewise
        or (2 * features(system).length) ** 2 < 2 * system.diffusion / rate
    ):
        return True
    rng = np.random.default_rng(0)
    tails = rng.choice(region.visited[region.excess < _TAIL], 2048)
    slopes = drift_slopes(system, tails, rng.choice(region.controls, 2048))
    spiky = region.fastest_rate > 10 * np.quantile(region.rates, _TYPICAL)
    return bool(spiky or np.abs(slopes).max() > 1.5 * rate)


def rough_scheme(region: Survey) -> Scheme:
    """The drift must change little over a substep's noise, at a kink and in a wall's mirror too."""
    system, (points, controls) = region.system, region.meetings
    signs = np.random.default_rng(0).choice([-1.0, 1.0], points.shape)
    slopes = np.abs(drift_slopes(system, points, controls)).sum(-1).max(-1)
    rate = max(
        float(np.quantile(slopes, _TYPICAL)) / _STEP_FRACTION / 2,
        2 * system.diffusion / features(system).length ** 2,
        1 / system.dt,
    )
    with np.errstate(all="ignore"):
        drift = np.nan_to_num(system.drift(points, controls))
        while rate * system.dt <= limits.SUBSTEPS:
            kick = math.sqrt(2 * system.diffusion / rate)
            inside = system.inside(moved := points + kick * signs)
            mirrored = np.where(np.abs(inside - moved) > 1e-6 * kick, -1, 1)
            change = np.abs(mirrored * system.drift(inside, controls) - drift).max(-1)
            if np.nanquantile(change, _TYPICAL) / rate <= _KINK_FRACTION * kick:
                break
            rate *= 1.25
    top_speed = 2 * float(np.quantile(np.abs(drift).max(-1), _TYPICAL))
    return Scheme(rate, rough=True, double=_needs_double(region, rate), top_speed=top_speed)


def _needs_double(region: Survey, rate: float) -> bool:
    """Whether float32 would lose the noise, or overflow or round away a part of the formulas."""
    system, (points, controls) = region.system, region.meetings
    kick = math.sqrt(2 * system.diffusion / max(rate, 1 / system.dt))
    reach = float(np.abs(points).max())
    if not (1e-6 < reach < min(1e8, 2e4 * kick) and 1e-12 < system.kT < 1e12):
        return True
    formulas = [system.equations.potential, *system.equations.drift]
    points, controls = points[:256].astype(np.float32), controls[:256].astype(np.float32)
    with np.errstate(all="ignore"):
        exact = system.function(formulas)(points.astype(float), controls.astype(float))
        single = system.function(formulas, dtype=np.float32)(points, controls)
    floors = [1e-3 * system.kT, *[1e-4 * system.diffusion / kick] * system.dimension]
    sizes = np.abs(exact - [exact[:, 0].min(), *[0] * system.dimension])
    return bool(np.mean(~(np.abs(single - exact) <= floors + 1e-5 * sizes)) > 0.01)
