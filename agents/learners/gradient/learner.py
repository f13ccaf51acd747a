"""The gradient agent: several random networks train briefly, and the best goes on."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from lorentz_gym.agents.learners.first_guess import best_random_layers
from lorentz_gym.agents.learners.gradient.backpropagation import Backpropagation
from lorentz_gym.agents.learners.learner import load_parts, save_parts
from lorentz_gym.agents.learners.settings import GradientSettings
from lorentz_gym.agents.scoring.policies import NetworkPolicy
from lorentz_gym.envs.task import Task
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array

_CLOCK_FADE = 0.4  # of the steps after the trials, over which feedback replaces a faster clock


class _Progress(NamedTuple):
    """A checkpoint stores these as one array, in this order."""

    trial: float  # how many trials have ended
    best_reward: float  # of the leader, the best network so far
    clock_share: float  # how much of the faster clock feedback has yet to replace
    pace: float
    leader_pace: float


class GradientLearner:
    def __init__(
        self,
        system: System,
        settings: GradientSettings,
        seed: int,
        device: torch.device,
        threads: int,
    ) -> None:
        self.steps, self._settings, self._seed, self._device = 0, settings, seed, device
        self._task = Task(system, settings.observation)
        self._trial, self._best_reward, self._clock_share = 0, -math.inf, 1.0
        self._candidate = self._leader = self._new_candidate()

    def _new_candidate(self) -> Backpropagation:
        rng = np.random.default_rng([self._seed, self.steps])
        sizes, paces = self._settings.first_sizes, self._settings.paces
        can_pace = self._task.observation == "moments" and not self._task.system.is_transition
        pace = paces[self._trial // len(sizes) % len(paces)] if can_pace else 1
        size = sizes[self._trial % len(sizes)]
        layers = best_random_layers(
            self._task, self._settings.hidden, size, self._settings.draws, rng
        )
        return Backpropagation(self._task, self._settings, layers, pace, rng, self._device)

    def update(self) -> None:
        settings, done = self._settings, self.steps / self._settings.total_steps
        if (
            self._trial < settings.starts
            and done >= settings.trial_share * (self._trial + 1) / settings.starts
        ):
            self._end_trial()
        rate = settings.learning_rate
        if self._trial == settings.starts:
            done = max(done, settings.trial_share)  # a run that was extended has had its trials
            rate *= settings.final_rate * ((1 - done) / (1 - settings.trial_share)) ** 2
            if self._candidate.pace != 1:
                self._fade_clock((done - settings.trial_share) / (1 - settings.trial_share))
        self.steps += self._candidate.learn(rate)

    def _fade_clock(self, done_since_trials: float) -> None:
        """Feedback takes over from the faster clock, whose share never grows back."""
        share = min(self._clock_share, max(0, 1 - done_since_trials / _CLOCK_FADE))
        self._candidate.replace_clock(1 - share / self._clock_share if self._clock_share else 0)
        self._clock_share = share

    def _end_trial(self) -> None:
        if self._candidate.mean_reward > self._best_reward:
            self._leader, self._best_reward = self._candidate, self._candidate.mean_reward
        self._trial += 1
        self._candidate = (
            self._new_candidate() if self._trial < self._settings.starts else self._leader
        )

    def policy(self) -> NetworkPolicy:
        return self._leader.policy()

    def _parts(self) -> dict[str, object]:
        return {
            "network": self._candidate.network,
            "optimiser": self._candidate.optimiser,
            "leader": self._leader.network,
            "leader_optimiser": self._leader.optimiser,
        }

    def state(self) -> dict[str, Array]:
        progress = _Progress(
            self._trial,
            self._best_reward,
            self._clock_share,
            self._candidate.pace,
            self._leader.pace,
        )
        return save_parts(self._parts()) | {"progress": np.array(progress)}

    def restore(self, steps: int, state: Mapping[str, Array]) -> None:
        saved = _Progress(*state["progress"].tolist())
        self.steps, self._trial = steps, int(saved.trial)
        self._best_reward, self._clock_share = saved.best_reward, saved.clock_share
        self._candidate = self._new_candidate()
        self._leader = (
            self._new_candidate() if 0 < self._trial < self._settings.starts else self._candidate
        )
        self._candidate.pace, self._leader.pace = saved.pace, saved.leader_pace
        load_parts(self._parts(), state, self._candidate.dtype)
