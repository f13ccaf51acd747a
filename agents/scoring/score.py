"""The one evaluator: the value and score of any policy or protocol."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lorentz_gym.agents.scoring.policies import ProtocolPolicy, as_batch_function
from lorentz_gym.agents.scoring.rollout import Rollout, Trajectory
from lorentz_gym.envs.task import PARTICLES, Task
from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.physics.density.fitting import FINE
from lorentz_gym.physics.density.orbit import fitted_orbit
from lorentz_gym.physics.ensembles import default_backend
from lorentz_gym.physics.ledger import Evaluation, Ledger, evaluate_protocol, split_energies
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.theory_baselines.search.solution import best_protocol, sudden_jump_value

SUSPICIOUS_SCORE = 1.002  # above it lies a fault, or a better optimum than the best known


@dataclass(frozen=True)
class Score:
    """A value, and where it stands against `best`. Both are None for a finite ensemble.

    On the density, `stderr` is 0 for a cycle that recurs. For one that never quite does, it is
    the change of the average when the time was last doubled.
    """

    value: float
    stderr: float
    score: float | None
    best: float | None
    ledger: Ledger
    protocol: Protocol = field(repr=False, compare=False)  # the transition, or one cycle


def evaluate_policy(
    system: System,
    policy: Any,
    observation: str,
    backend: str | None = None,
    particles: int = PARTICLES,
    seed: int = 0,
    split: bool = False,
) -> tuple[Evaluation, Protocol]:
    """Play `policy` in the environment, an engine until its value has settled."""
    backend = backend or default_backend(system)
    members = 1 if backend == "density" else min(max(2**16 // particles, 16), 256)
    rollout = Rollout(Task(system, observation), backend, members, particles)
    trajectory = rollout.settled(as_batch_function(policy), seed)
    values = system.objective.of(*trajectory.totals)
    noise = values.std(ddof=1) / math.sqrt(members) if members > 1 else 0.0
    parts = _split(system, trajectory) if split and backend == "density" else []
    ledger = Ledger(*trajectory.totals.mean(1).tolist(), *parts)
    return Evaluation(
        float(values.mean()), math.hypot(noise, trajectory.drift), ledger
    ), trajectory.protocol(system.dt)


def _split(system: System, trajectory: Trajectory) -> list[float]:
    """Replay the controls as one long cycle. Where it closes, a trajectory has no weight."""
    orbit = fitted_orbit(system, Protocol(trajectory.controls[:, 0], system.dt), FINE)
    return split_energies(orbit, trajectory.weights).tolist()


def _reference_value(system: System, own_period: bool, progress: Progress) -> float:
    """The value that scores 1. Whatever chooses its `own_period` meets the best of any period."""
    free = own_period and not system.is_transition
    return best_protocol(system, free_period=free, progress=progress).played


def relative(system: System, value: float, best: float) -> float | None:
    """The score of `value`. There is none if the best protocol gains nothing over doing nothing."""
    floor = sudden_jump_value(system) if system.is_transition else 0.0
    thermal = system.thermal_value()
    return (value - floor) / (best - floor) if best - floor > 1e-5 * thermal else None


def score_policy(
    system: SystemLike,
    policy: Any,
    *,
    observation: str = "moments",
    backend: str | None = None,
    particles: int = PARTICLES,
    seed: int = 0,
    split: bool = False,
    progress: Progress = silent,
) -> Score:
    """Score a function of one observation, anything with `predict`, or a `Protocol`.

    The back end is the density if the system has one. `split` adds W_rev, Q_ex and Q_hk.
    """
    system = load_system(system)
    backend = backend or default_backend(system)
    if isinstance(policy, Protocol):
        protocol = policy
        result = evaluate_protocol(system, protocol, backend=backend, seed=seed, split=split)
        own_period = not np.isclose(protocol.duration, system.duration, atol=0)
    else:
        observation = getattr(policy, "observation_mode", observation)
        result, protocol = evaluate_policy(
            system, policy, observation, backend, particles, seed, split
        )
        own_period = observation == "moments" and not isinstance(policy, ProtocolPolicy)
    # A transition of another duration is another problem, for which there is no reference.
    comparable = not system.is_transition or np.isclose(protocol.duration, system.duration, atol=0)
    best = (
        _reference_value(system, own_period, progress)
        if backend == "density" and comparable
        else None
    )
    score = None if best is None else relative(system, result.value, best)
    return Score(result.value, result.stderr, score, best, result.ledger, protocol)
