"""Play a protocol on either back end, and give its value and its ledger."""

import math
from dataclasses import dataclass, field

from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.density.orbit import confirmed_orbit
from lorentz_gym.physics.ensembles import BACKENDS, default_backend
from lorentz_gym.physics.heat_split import checked_split, has_split
from lorentz_gym.physics.ledger import Ledger, Measurement, checked_ledger
from lorentz_gym.physics.objective import bath_heats
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import require_choice
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.results import Result

_FEWEST_FOR_ERRORS = 64  # particles, below which a standard error is itself a guess


@dataclass(frozen=True, repr=False)
class Evaluation(Result):
    """What a protocol yields.

    Attributes:
        value: The objective: per unit time for an engine, and in total for a transition.
        stderr: Its standard error, which is 0 on the density.
        ledger: The energies behind it.
        work_samples: On particles, each one's W_out (particles,) over the transition, or over the
            measured cycles.
    """

    value: float
    stderr: float
    ledger: Ledger
    work_samples: Array | None = field(default=None, repr=False, compare=False)


def evaluate_protocol(
    system: SystemLike,
    protocol: Protocol,
    *,
    backend: str | None = None,
    particles: int = 65_536,
    cycles: int = 4,
    seed: int = 0,
    split: bool = True,
    progress: Progress = silent,
) -> Evaluation:
    """Play a protocol on its own time grid: a transition once, an engine in its periodic state.

    Args:
        system: A system, a built-in name or a path.
        protocol: The controls, and how long each is held.
        backend: "density" or "particles". By default the density, if the system has one.
        particles: The number of trajectories, on particles.
        cycles: How many settled cycles of an engine are measured, on particles.
        seed: Seeds the particles.
        split: Whether to find W_rev, Q_ex and Q_hk on the density. They cost more than the rest.
        progress: Is called now and then with a few words on what is being done.

    Returns:
        The value, its standard error and the ledger.

    Raises:
        NumericalError: If the result could not be confirmed, or breaks the second law.

    Example:
        ```python
        ramp = Protocol(np.linspace(0, 5, 100), 0.01)
        evaluate_protocol("MovingTrap", ramp).value
        ```
    """
    system = load_system(system)
    backend = backend or default_backend(system)
    require_choice("back end", backend, BACKENDS)
    protocol.check(system)
    if backend == "density":
        return _on_density(system, protocol, split, progress)

    from lorentz_gym.physics.particles.evaluation import trajectory_energies  # imports numba

    sample = trajectory_energies(system, protocol, particles, cycles, seed, progress)
    time = 1 if system.is_transition else protocol.duration
    rates = sample.totals / (len(sample.heats) * time)
    values, root = system.objective.of(*rates), math.sqrt(rates.shape[1])
    heats, variances = sample.heats.mean(0).swapaxes(0, 1)
    gains = sample.entropy_gains
    measurement = Measurement(
        totals=rates.mean(1),
        errors=rates.std(1, ddof=1) / root,
        controls=protocol.rows_with_ends(system)[0],
        heats=heats / time,
        heat_variances=variances / (len(sample.heats) * time**2),
        entropy_gain=None if gains is None else float(gains.mean()),
    )
    ledger = checked_ledger(system, measurement, guarded=len(values) >= _FEWEST_FOR_ERRORS)
    stderr = float(values.std(ddof=1)) / root
    return Evaluation(float(values.mean()), stderr, ledger, sample.totals[0])


def _on_density(system: System, protocol: Protocol, split: bool, progress: Progress) -> Evaluation:
    progress("playing the density")
    orbit = confirmed_orbit(system, protocol)
    measurement = Measurement(
        totals=orbit.totals,
        errors=0 * orbit.totals,
        controls=orbit.controls,
        heats=bath_heats(orbit.row_totals).T,
        entropy_gain=orbit.entropy_gain,
        resolution=max(orbit.space.agreement, 1e-9) * orbit.thermal_value / 10,
    )
    parts = checked_split(orbit, progress) if split and has_split(system) else ()
    return Evaluation(orbit.value, 0.0, checked_ledger(system, measurement, parts))
