"""Join ensembles and a task into a batch of running episodes. Every environment is one of these."""

import functools
from pathlib import Path
from types import ModuleType

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from lorentz_gym.envs.task import OBSERVATION_LIMIT, Task
from lorentz_gym.physics.ensembles import default_backend, make_ensembles
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.compiler import compile_file
from lorentz_gym.runtime.errors import InputError

ENERGIES = ("w_out", "w_nc", "q_out", "energy")


@functools.cache
def _kernels() -> ModuleType:
    return compile_file(Path(__file__).with_name("kernels.py"))


class Episodes:
    """Results are left in `observations`, `ledger` and `steps`, which each call overwrites.

    The rows of `ledger` are the reward, then ENERGIES, with one column for each member.
    """

    def __init__(
        self, task: Task, backend: str, count: int, particles: int, threads: int | None = None
    ) -> None:
        self.task, system = task, task.system
        self.ensembles = make_ensembles(system, backend, count, particles, threads)
        self.everyone = np.arange(count := int(count))
        self.length = task.episode_steps
        self.steps = np.zeros(count, np.int64)
        self.controls = np.tile(system.start, (count, 1))
        self.ledger = np.zeros((1 + len(ENERGIES), count))
        self.observations = np.zeros((count, *task.observation_space().shape), np.float32)
        allowed = system.controls
        self._bounds = np.array([allowed.centre, allowed.radius, allowed.ball])
        self._objective = np.array(system.objective)
        self._clocks = task.clocks
        self._dt, self._end = system.dt, system.end
        self._unstarted = set(range(count))
        self._reference = lorentz_rewards(system) if task.reward == "regret" else None

    def reset(self, members: Array, generators: list[np.random.Generator]) -> None:
        for member, rng in zip(members.tolist(), generators, strict=True):
            self.ensembles.reset(member, rng)
            self._unstarted.discard(member)
        self.controls[members], self.steps[members] = self.task.system.start, 0
        self.ensembles.advance(members, self.controls, 0.0)
        self.ledger[:, members] = 0
        self.ledger[-1, members] = self.ensembles.readings[members, 1]
        self._observe(members, 0)

    def checked_actions(self, actions: ArrayLike, shape: tuple[int, ...]) -> Array:
        """`actions` as one row for each member, if they have `shape`."""
        try:
            array = np.array(actions, dtype=float, order="C")
        except (TypeError, ValueError):
            raise InputError(f"The action {actions!r} is not an array of numbers.") from None
        if array.shape != shape:
            raise InputError(
                f"The action has shape {array.shape}, and must have {shape}: one entry in [−1, 1] "
                f"for each of the controls {', '.join(self.task.system.controls.names)}."
            )
        return array.reshape(self.controls.shape)

    def step(self, members: Array, actions: Array) -> None:
        """One control step for `members`. `actions` is float64, with a row for every member."""
        if self._unstarted and not self._unstarted.isdisjoint(members.tolist()):
            raise ResetNeeded("The episode has not begun, or has terminated. Call reset first.")
        kernels, ensembles = _kernels(), self.ensembles
        if not kernels.decode(members, actions, self._bounds, self.controls):
            row = actions[members][np.isnan(actions[members]).any(1)][0]
            raise InputError(f"The action {row} holds a NaN. Check that the policy is finite.")
        ensembles.advance(members, self.controls, self._dt)
        kernels.account(members, ensembles.readings, self._objective, self.ledger)
        self._observe(members, 1)
        if self._end is not None:
            self._finish(members[self.steps[members] == self.length])
        if self._reference is not None:
            self.ledger[0, members] -= self._reference_at(self.steps[members] - 1, self._reference)

    def _observe(self, members: Array, tick: int) -> None:
        _kernels().observe(
            members,
            tick,
            self.steps,
            self.ensembles.readings,
            self.controls,
            self._bounds,
            self._clocks,
            OBSERVATION_LIMIT,
            self.observations,
        )

    def _finish(self, members: Array) -> None:
        """A transition's last step includes the jump to its final control."""
        if len(members):
            last_step = self.ledger[:-1, members]
            self.controls[members] = self._end
            self.ensembles.advance(members, self.controls, 0.0)
            _kernels().account(members, self.ensembles.readings, self._objective, self.ledger)
            self.ledger[:-1, members] += last_step
            self._unstarted.update(members.tolist())

    def _reference_at(self, steps: Array, reference: Array) -> Array:
        """The reference's rewards, whose last cycle repeats for ever."""
        cycle = self.task.system.steps
        return reference[np.minimum(steps, len(reference) - cycle + steps % cycle)]


@functools.lru_cache(maxsize=16)
def lorentz_rewards(system: System) -> Array:
    """Each step's reward under the Lorentz protocol, from a reset until its cycles repeat."""
    from lorentz_gym.theory_baselines import lorentz_protocol  # only regret needs the theory

    actions = system.controls.action(lorentz_protocol(system).protocol.controls)
    episodes = Episodes(Task(system, "clock"), default_backend(system), 1, 2**17)
    episodes.reset(episodes.everyone, [np.random.default_rng(0)])
    cycles: list[list[float]] = []
    for _ in range(1 if system.is_transition else 200 if system.has_density else 4):
        cycles.append([])
        for action in actions:
            episodes.step(episodes.everyone, action[None].copy())
            cycles[-1].append(episodes.ledger[0, 0])
        if len(cycles) > 1 and np.ptp(cycles[-2:], axis=0).max() <= 1e-8 * system.kT:
            break
    return np.ravel(cycles)
