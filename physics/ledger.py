"""The energy ledger of a protocol, on either back end."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.density.cells.pair import Cells
from lorentz_gym.physics.density.fitting import FINE, STANDARD
from lorentz_gym.physics.density.orbit import Orbit, confirmed_orbit, fitted_orbit, resolved_orbit
from lorentz_gym.physics.ensembles import BACKENDS, default_backend
from lorentz_gym.physics.guards import check_second_law
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.survey import survey_all
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError, require_choice
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.results import Result
from lorentz_gym.runtime.threads import map_threads, thread_count

_FEWEST_FOR_ERRORS = 64  # particles, below which a standard error is itself a guess


@dataclass(frozen=True, repr=False)
class Ledger(Result):
    """Where the energy went: per unit time for an engine, and in total for a transition.

    The last three split the others. Over a cycle W_out = W_rev − Q_ex, W_nc = W_rev + Q_hk and
    Q_out = Q_ex + Q_hk. They need the density, and are None where it has not resolved them.

    Attributes:
        w_out: The work extracted through the controls.
        w_nc: The work done by the non-conservative force.
        q_out: The heat given to the bath.
        w_rev: The reversible work.
        q_ex: The excess heat, which is due to changing the density.
        q_hk: The housekeeping heat, which is due to the currents that remain.
    """

    w_out: float
    w_nc: float
    q_out: float
    w_rev: float | None = None
    q_ex: float | None = None
    q_hk: float | None = None

    @staticmethod
    def measured(totals: Array, errors: Array, parts: Sequence[float] = ()) -> "Ledger":
        """A ledger whose efficiency is None if the work put in is lost in its error.

        Args:
            totals: W_out, W_nc and Q_out.
            errors: Their standard errors.
            parts: W_rev, Q_ex and Q_hk, if they are known.

        Returns:
            The ledger.
        """
        put_in = 1 if totals[1] > 0 else 0
        clear = abs(totals[put_in]) > 4 * errors[put_in] and abs(totals[1]) > errors[1]
        return (Ledger if clear else _LedgerWithoutInput)(*map(float, (*totals, *parts)))

    @property
    def efficiency(self) -> float | None:
        """Work out over work in: W_out / W_nc for a motor, W_nc / W_out when driven backwards.

        None unless one of the two goes in and the other, no larger, comes out. More can come out
        of a transition, which then spends what was stored.
        """
        if self.w_nc > 0 and 0 <= self.w_out <= self.w_nc:
            return self.w_out / self.w_nc
        return self.w_nc / self.w_out if self.w_out <= self.w_nc < 0 else None


class _LedgerWithoutInput(Ledger):
    @property
    def efficiency(self) -> None:
        return None

    def __repr__(self) -> str:
        return repr(Ledger(**vars(self)))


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
        progress("playing the density")
        orbit = confirmed_orbit(system, protocol)
        check_second_law(system, orbit.totals, np.zeros(3), orbit.entropy_gain)
        parts = _checked_split(orbit, progress) if split else ()
        errors = np.full(3, max(orbit.space.agreement, 1e-9) * orbit.thermal_value / 10)
        return Evaluation(orbit.value, 0.0, Ledger.measured(orbit.totals, errors, parts))

    from lorentz_gym.physics.particles.evaluation import trajectory_energies  # imports numba

    energies = trajectory_energies(system, protocol, particles, cycles, seed, progress)
    rates = energies if system.is_transition else energies / (cycles * protocol.duration)
    values, root = system.objective.of(*rates), math.sqrt(rates.shape[1])
    totals, errors = rates.mean(1), rates.std(1, ddof=1) / root
    if len(values) >= _FEWEST_FOR_ERRORS:
        check_second_law(system, totals, errors)
    ledger = Ledger.measured(totals, errors)
    return Evaluation(float(values.mean()), float(values.std(ddof=1)) / root, ledger, energies[0])


def _checked_split(confirmed: Orbit, progress: Progress) -> Sequence[float]:
    """The split, unless the identities show that even a finer grid has not resolved it."""
    system, protocol, totals = confirmed.space.system, confirmed.protocol, confirmed.totals
    progress("splitting the heat")
    if not system.equations.has_force or system.periods == (None,):  # no current can circulate
        return totals[1], totals[2] + system.kT * confirmed.entropy_gain, 0
    with contextlib.suppress(NumericalError):
        on_cells = isinstance(confirmed.space, Cells)
        orbit = fitted_orbit(system, protocol, STANDARD if on_cells else FINE)
        for _ in range(2):
            w_rev, q_ex, q_hk = split_energies(orbit)
            gaps = [
                w_rev + q_hk - totals[1],
                0 if system.is_transition else w_rev - q_ex - totals[0],
            ]
            if np.abs(gaps).max() <= 1e-3 * (abs(w_rev) + q_ex + q_hk + 1e-3 * orbit.thermal_value):
                return w_rev, q_ex, q_hk
            orbit = resolved_orbit(orbit.space.finer(), protocol, orbit)
    return ()


def split_energies(orbit: Orbit, emphasis: Array | None = None) -> Array:
    """W_rev, Q_ex and Q_hk, each from its own definition.

    With V solved from ∂ρ/∂t = μ ∇·(ρ ∇V) and v the local mean velocity, their rates are
    −μ ⟨F·∇V⟩, μ ⟨|∇V|²⟩ and ⟨|v + μ ∇V|²⟩ / μ. `emphasis` weights an engine's rows.
    """
    space, system = orbit.space, orbit.space.system
    relaxation = survey_all(system).stiffness.max()
    if isinstance(space, Cells):  # a kink has no stiffness to go by, and a core too much
        relaxation = (64 if system.dimension == 1 else 4) / np.median(orbit.protocol.durations)

    def over_row(row: int) -> Array:
        fields, total = orbit.fields[row], np.zeros(3)
        times, weights = _quadrature(orbit.durations[row], relaxation, system.dimension == 1)
        repeated = np.repeat(fields[None], len(times), axis=0)
        states = space.play(orbit.states[row], repeated, np.diff(times, prepend=0))[0][1:]
        for state, weight in zip(states, weights, strict=True):
            total += weight * space.split_rates(fields, state)
        if isinstance(space, Cells):
            # After a jump its rate can be singular, so Q_ex is the rest of the entropy production.
            before, after, w_nc = orbit.energies[row]
            gain = space.entropy(orbit.states[row + 1]) - space.entropy(orbit.states[row])
            total[1] = w_nc + before - after + system.kT * gain - total[2]
        return total

    rows = np.flatnonzero(orbit.durations).tolist()
    parts = np.array(map_threads(over_row, rows, thread_count() if system.dimension > 1 else 1))
    if system.is_transition:
        return parts.sum(0)
    emphasis = np.ones(len(rows)) if emphasis is None else emphasis
    return emphasis @ parts / (emphasis @ orbit.durations)


def _quadrature(duration: float, relaxation: float, cheap: bool) -> tuple[Array, Array]:
    """Gauss nodes on panels that double in length, to follow the relaxation after a jump."""
    panels = 1 + max(0, math.ceil(math.log2(duration * relaxation / 2 + 1e-300)))
    edges = duration * np.array([0, *2.0 ** np.arange(1 - panels, 1)])
    nodes, weights = np.polynomial.legendre.leggauss(6 if cheap else 3)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
