"""The energy ledger of a protocol, on either back end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lorentz_gym.physics.density.fitting import FINE
from lorentz_gym.physics.density.orbit import Orbit, confirmed_orbit, fitted_orbit, resolved_orbit
from lorentz_gym.physics.density.representation import ENERGY, POWER
from lorentz_gym.physics.ensembles import BACKENDS, default_backend
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.survey import survey_all
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import require_choice
from lorentz_gym.runtime.threads import map_threads, thread_count


@dataclass(frozen=True)
class Ledger:
    """Energies per unit time for an engine, and in total for a transition.

    The last three split the others, and need the density: W_out = W_rev − Q_ex,
    W_nc = W_rev + Q_hk and Q_out = Q_ex + Q_hk over a cycle. They are None if unresolved.
    """

    w_out: float
    w_nc: float
    q_out: float
    w_rev: float | None = None
    q_ex: float | None = None
    q_hk: float | None = None

    @property
    def efficiency(self) -> float | None:
        """Work out over work in: W_out / W_nc for a motor, W_nc / W_out when driven backwards."""
        if self.w_nc > 0 and self.w_out >= 0:
            return self.w_out / self.w_nc
        return self.w_nc / self.w_out if self.w_nc < 0 and self.w_out < 0 else None


@dataclass(frozen=True)
class Evaluation:
    """A value with its standard error (0 on the density back end) and its ledger."""

    value: float
    stderr: float
    ledger: Ledger
    # On particles, each one's W_out over the transition, or over the measured cycles.
    work_samples: Array | None = field(default=None, repr=False, compare=False)


def evaluate_protocol(
    system: System,
    protocol: Protocol,
    *,
    backend: str | None = None,
    particles: int = 65_536,
    cycles: int = 4,
    seed: int = 0,
    split: bool = True,
) -> Evaluation:
    """Play `protocol` on its own time grid, by default on the density if the system has one.

    `particles`, `cycles` and `seed` apply to particles. `split=False` skips W_rev, Q_ex and Q_hk,
    which cost more than the rest.
    """
    backend = backend or default_backend(system)
    require_choice("back end", backend, BACKENDS)
    protocol.check(system)
    if backend == "density":
        orbit = confirmed_orbit(system, protocol)
        parts = _checked_split(system, protocol, orbit.totals) if split else ()
        return Evaluation(orbit.value, 0.0, Ledger(*map(float, (*orbit.totals, *parts))))

    from lorentz_gym.physics.particles.trajectories import trajectory_energies  # imports numba

    energies = trajectory_energies(system, protocol, particles, cycles, seed)
    rates = energies if system.is_transition else energies / (cycles * protocol.duration)
    values = system.objective.of(*rates)
    stderr = float(values.std(ddof=1)) / math.sqrt(len(values))
    return Evaluation(float(values.mean()), stderr, Ledger(*rates.mean(1).tolist()), energies[0])


def _checked_split(system: System, protocol: Protocol, totals: Array) -> Sequence[float]:
    """The split, unless the identities show that even a finer grid has not resolved it."""
    orbit = fitted_orbit(system, protocol, FINE)
    for _ in range(2):
        w_rev, q_ex, q_hk = split_energies(orbit)
        gaps = [w_rev + q_hk - totals[1], 0 if system.is_transition else w_rev - q_ex - totals[0]]
        thermal = system.thermal_value(protocol.duration)
        if np.abs(gaps).max() <= 1e-3 * (abs(w_rev) + q_ex + q_hk + 1e-3 * thermal):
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

    def over_row(row: int) -> Array:
        fields, total = orbit.fields[row], np.zeros(3)
        times, weights = _quadrature(orbit.durations[row], relaxation, system.dimension == 1)
        repeated = np.repeat(fields[None], len(times), axis=0)
        states = space.play(orbit.states[row], repeated, np.diff(times, prepend=0))[0][1:]
        for state, weight in zip(states, weights, strict=True):
            rate = space.rate(fields, state)
            steering = space.transport(state, rate[None])[0]
            housekeeping = space.dissipation(state, fields - steering)
            total += weight * np.array(
                [steering[POWER] @ state, -steering[ENERGY] @ rate, housekeeping]
            )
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
