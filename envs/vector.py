"""Many environments stepped by one kernel call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from lorentz_gym.envs.episodes import ENERGIES, Episodes
from lorentz_gym.envs.single import METADATA, checked_render_mode, draw
from lorentz_gym.envs.task import CYCLES, PARTICLES, Task
from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError, require_choice, require_count

_MASKS = tuple(f"_{name}" for name in ENERGIES)


class LorentzVectorEnv(VectorEnv[Array, Any, Array]):
    """Equal, bit for bit, to a `SyncVectorEnv` of `LorentzEnv`s with the same keywords."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        system: SystemLike | None = None,
        *,
        backend: str = "particles",
        particles: int = PARTICLES,
        observation: str = "moments",
        reward: str = "work",
        cycles: int = CYCLES,
        threads: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **parameters: float,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            require_choice("autoreset mode", autoreset_mode, [m.value for m in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = checked_render_mode(render_mode)
        self.system = load_system(system, **parameters)
        task = Task(self.system, observation, reward, cycles)
        self._episodes = Episodes(task, backend, num_envs, particles, threads)
        self.num_envs, self.substeps = int(num_envs), self._episodes.ensembles.substeps
        self.single_observation_space = task.observation_space()
        self.single_action_space = task.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._terminate_at = task.episode_steps if self.system.is_transition else np.inf
        self._truncate_at = np.inf if self.system.is_transition else task.episode_steps
        if max_episode_steps is not None:
            limit = require_count("max_episode_steps", max_episode_steps)
            self._truncate_at = min(self._truncate_at, limit)
        self._generators = np.random.default_rng().spawn(self.num_envs)
        self._all = np.ones(self.num_envs, bool)
        self._ended: Array | None = None  # which episodes await a reset, if any does

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Environment i gets seed + i. `options={"reset_mask": mask}` resets only some."""
        mask = np.asarray((options or {}).get("reset_mask", self._all))
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + i for i in range(self.num_envs)]
        if len(seed) != self.num_envs or mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(
                f"Got {len(seed)} seeds and a {mask.dtype} reset mask of shape {mask.shape}. "
                f"Give one seed and one bool for each of the {self.num_envs} environments."
            )
        for member in np.flatnonzero(mask).tolist():
            if seed[member] is not None:
                self._generators[member] = seeding.np_random(seed[member])[0]
        self._restart(mask)
        return self._episodes.observations.copy(), self._info(mask)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes, ended = self._episodes, self._ended
        actions = episodes.checked_actions(actions, episodes.controls.shape)
        if ended is None:
            episodes.step(episodes.everyone, actions)
        elif self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"Environments {np.flatnonzero(ended)} have ended, and autoreset is disabled. "
                "Call reset(options={'reset_mask': mask}) first."
            )
        else:
            episodes.step(np.flatnonzero(~ended), actions)
            self._restart(ended)
        terminated = episodes.steps >= self._terminate_at
        truncated = episodes.steps >= self._truncate_at
        rewards, info, done = (
            episodes.ledger[0].copy(),
            self._info(self._all),
            terminated | truncated,
        )
        if np.count_nonzero(done):
            self._ended = done
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                info = self._restart_at_once(done)
        return episodes.observations.copy(), rewards, terminated, truncated, info

    def _restart(self, mask: Array) -> None:
        members = np.flatnonzero(mask)
        self._episodes.reset(members, [self._generators[member] for member in members])
        if self._ended is not None:
            waiting = self._ended & ~mask
            self._ended = waiting if waiting.any() else None

    def _restart_at_once(self, done: Array) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, object)
        for member in np.flatnonzero(done):
            observations[member] = self._episodes.observations[member].copy()
        final = {"final_obs": observations, "final_info": self._info(done)}
        self._restart(done)
        return {**final, **{f"_{key}": done.copy() for key in final}, **self._info(self._all)}

    def _info(self, mask: Array) -> dict[str, Any]:
        values = self._episodes.ledger[1:]
        info = dict(
            zip(ENERGIES, values.copy() if mask is self._all else values * mask, strict=True)
        )
        for name in _MASKS:
            info[name] = mask.copy()
        return info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(draw(self._episodes, member) for member in range(self.num_envs))
