"""Play a user's policy as their own loop would: one episode at a time, inside its wrappers."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from lorentz_gym.agents.scoring.calling import Actor, Convention, conventions_for
from lorentz_gym.agents.scoring.conditions import Conditions
from lorentz_gym.agents.scoring.mismatch import check_spaces, refusing_raw_input
from lorentz_gym.agents.scoring.randomness import draw_exploration, random_state
from lorentz_gym.agents.scoring.rollout import (
    Settling,
    Steps,
    Trajectory,
    averaged,
    keeps_observations,
    settle,
)
from lorentz_gym.agents.scoring.snapshot import Snapshot
from lorentz_gym.agents.scoring.wrapping import WrappedEnv
from lorentz_gym.envs.single import LorentzEnv
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError
from lorentz_gym.runtime.generators import seeded_globals
from lorentz_gym.runtime.progress import Progress

_CYCLES = (16, 32)  # of each of an engine's episodes: at first, and if that has not settled it
_MOST_IDLE = 1000  # actions in a row that wrappers may swallow


class _Recorder(LorentzEnv):
    """Keeps what really happens, whatever wrappers make of actions and rewards."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        result = super().reset(seed=seed, options=options)
        if self.system is not self.base_system:
            raise InputError(
                "A wrapper changes the system's parameters, so no one optimum applies. Give "
                "`wrappers` without it, and score each set of parameters by itself."
            )
        self._log: list[list[float]] = []  # the totals, the action, and what it was chosen on
        self._kept = slice(None if keeps_observations(self.system) else 0)
        return result

    def step(self, action: ArrayLike) -> Any:
        if len(self._log) < self._terminate_at:  # a wrapper may repeat an action past the end
            episodes = self._episodes
            seen = episodes.observations[0, self._kept].tolist()
            self._last, taken = super().step(action), episodes.actions[0].tolist()
            self._log.append([*episodes.ledger[1:-1, 0].tolist(), *taken, *seen])
        return self._last


class SerialRollout:
    """The first episode is played by the policy itself, and each later one by a fresh copy."""

    def __init__(
        self,
        conditions: Conditions,
        policy: Any,
        snapshot: Snapshot,
        deterministic: bool,
        progress: Progress,
    ) -> None:
        self._system = system = conditions.system
        self._exact = conditions.keywords.backend == "density"
        self._core = _Recorder(system, cycles=limits.CYCLES, **vars(conditions.keywords))
        self._env = env = WrappedEnv(self._core, conditions.wrappers)
        check_spaces(policy, conditions, env.observation_space, env.action_space)
        timed = any(isinstance(w, gymnasium.wrappers.TimeAwareObservation) for w in env.layers)
        if timed and not system.is_transition:
            raise InputError(
                "TimeAwareObservation shows the time since the reset, but an engine's value is "
                "that of the long run, far past any time that the policy has seen. Train without "
                "it: the observation already has the cycle's clock."
            )
        self._conditions, self._unchecked = conditions, snapshot.models
        self._unplayed, self._snapshot = [policy], snapshot
        self._conventions = conventions_for(policy)
        self._deterministic, self._progress = deterministic, progress

    def settled(self, seed: int, episodes: int, settling: Settling) -> Trajectory:
        """`episodes` of the policy, or only one where all would be the same."""
        system, seeds = self._system, range(seed, seed + episodes)
        if system.is_transition:
            steps = self._transitions(seeds)
            return Trajectory(*steps, np.ones(system.steps), repeats=True)
        if self._exact:
            first, drew = self._episode(seed, system.steps), self._drew
            with seeded_globals(seed + 1):
                self._begin(seed + 1)
                if not drew and _same(first, self._play(system.steps)):
                    return settle(system, lambda: self._play(system.steps), True, settling)
        for cycles in _CYCLES:
            result = averaged(system, self._episodes(seeds, cycles * system.steps), settling)
            if result.settled:
                break
        return result

    def _transitions(self, seeds: range) -> Steps:
        """The first is repeated, since memory that no copy reaches would spoil all the others."""
        # On the density, only a random policy depends on the seed.
        length, repeats = self._system.steps, seeds[1:3] if self._exact else [seeds[0]] * 2
        first = self._episode(seeds[0], length)
        if not self._drew:
            try:
                second = self._episode(repeats[0], length)
                differs = not _same(first, second)
                spoilt = differs and _same(second, self._episode(repeats[1], length))
                varies = differs and not spoilt
            except InputError:
                spoilt, varies = True, False
            if self._exact and not varies:
                return first
            if spoilt:
                raise InputError(
                    "The policy carries memory from one episode into the next, in a place that "
                    "cannot be copied, and many episodes are needed here. Give it a reset() "
                    "method, or an episode_start argument."
                )
        return _side_by_side([first, self._episodes(seeds[1:], length)])

    def _episodes(self, seeds: range, length: int) -> Steps:
        played = []
        for index, seed in enumerate(seeds, 1):
            self._progress(f"scoring: episode {index} of {len(seeds)}")
            played.append(self._episode(seed, length))
        return _side_by_side(played)

    def _episode(self, seed: int, length: int) -> Steps:
        with seeded_globals(seed):
            self._begin(seed)
            generators = [self._core.np_random, *self._snapshot.shared.values()]
            before = random_state(generators)
            steps = self._play(length)
            self._drew = random_state(generators) != before
        return steps

    def _begin(self, seed: int) -> None:
        self._observation = self._env.reset(seed)
        self._actor: Actor | None = None
        draw_exploration(self._snapshot.models)
        self._log, self._read = self._core._log, 0

    def _first_action(self) -> Any:
        """Also finds the way to call the policy. A failed call may have changed it."""
        failures = []
        for convention in self._conventions:
            policy = self._unplayed.pop() if self._unplayed else self._snapshot.fresh()
            with refusing_raw_input(self._unchecked, self._conditions, self._observation):
                try:
                    action = self._started(policy, convention)(self._observation)
                except Exception as failure:  # whatever the user's code raises
                    failures.append(failure)
                    continue
            self._conventions, self._unchecked = [convention], []
            return action
        cause = next((f for f in failures if isinstance(f, InputError)), failures[0])
        raise InputError(
            f"The policy failed on an observation of {self._env.observation_space}: "
            f"{cause if isinstance(cause, InputError) else repr(cause)}. Check the system and "
            "`observation`, and give any `wrappers` that it was trained under."
        ) from cause

    def _started(self, policy: Any, convention: Convention) -> Actor:
        self._actor = Actor(policy, convention, self._deterministic, self._env.action_space)
        return self._actor

    def _play(self, length: int) -> Steps:
        log, goal, idle = self._log, self._read + length, 0
        while (taken := len(log)) < goal:
            try:
                action = self._actor(self._observation) if self._actor else self._first_action()
            except (StopIteration, IndexError) as error:
                raise InputError(
                    f"The policy raised {error!r} in step {taken + 1}. It must have an action for "
                    "every step of a transition, and for many cycles of an engine."
                ) from error
            self._observation = self._env.step(action)
            idle = 0 if len(log) > taken else idle + 1
            if self._core._log is not log or idle > _MOST_IDLE:
                raise InputError(
                    "A wrapper resets or stalls the environment in mid-episode, so the value "
                    "cannot settle. Give `wrappers` without it."
                )
        rows: Array = np.array(log[self._read : goal])
        self._read = goal
        ends = np.cumsum([self._system.equations.first_moment, len(self._system.start)])
        energies, actions, seen = np.split(rows, ends, axis=1)
        controls = self._system.controls.from_action(actions[:, None])
        return Steps(controls, energies[..., None], seen[:, None])


def _same(one: Steps, other: Steps) -> bool:
    return bool(np.array_equal(one.controls, other.controls))


def _side_by_side(parts: Sequence[Steps]) -> Steps:
    controls = np.concatenate([part.controls for part in parts], axis=1)
    energies = np.concatenate([part.energies for part in parts], axis=2)
    return Steps(controls, energies, np.concatenate([part.seen for part in parts], axis=1))
