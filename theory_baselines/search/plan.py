"""How much effort a search spends on each of its stages."""

from dataclasses import dataclass

from lorentz_gym.physics.density.fitting import ROUGH
from lorentz_gym.physics.ensembles import has_fast_density
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.threads import thread_count
from lorentz_gym.theory_baselines.search.ascent import Leg
from lorentz_gym.theory_baselines.search.simple import COARSE


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The legs of a search, and its limits.

    Attributes:
        scout: For every start.
        contend: For those that come near the leader.
        polish: For the leaders, at the system's own steps.
        simple: How many of the simple protocols serve as starts.
        finalists: The most that are polished.
        most_starts: Random ones at the leader's period.
        work: After this much (see `Optimum.work`) no further wave begins.
    """

    scout: Leg
    contend: Leg
    polish: Leg
    simple: int
    finalists: int
    most_starts: int
    work: float


_MEDIUM = (2e-3, 0.05)
_FAST = Plan(
    scout=Leg(iterations=40, gain=3e-3, accuracy=ROUGH),
    contend=Leg(iterations=150, gain=5e-5, accuracy=ROUGH),
    polish=Leg(iterations=600, gain=2e-6, accuracy=_MEDIUM, joined=0.01),
    simple=4,
    finalists=3,
    most_starts=24,
    work=5,
)
_SLOW = Plan(
    scout=Leg(iterations=60, gain=1e-2, accuracy=COARSE, joined=0.1, work=8),
    contend=Leg(iterations=60, gain=4e-4, accuracy=_MEDIUM, joined=0.1),
    polish=Leg(iterations=150, gain=1e-5, accuracy=_MEDIUM),
    simple=2,
    finalists=2,
    most_starts=12,
    work=60,
)
NEAR = 0.04  # of the stake: the most that a coarse grid and a short climb are taken to hide


def plan_for(system: System) -> Plan:
    """The plan for a system whose cycle takes milliseconds to play, or for one that takes more."""
    return _FAST if has_fast_density(system) else _SLOW


def threads_for(system: System) -> int:
    """Exact moments take microseconds, so threads would only queue for the interpreter."""
    return 1 if system.equations.is_linear else thread_count()
