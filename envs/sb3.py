"""The batched environment behind Stable-Baselines3's interface."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from lorentz_gym.envs.episodes import ENERGIES
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError


class SB3VecEnv(VecEnv):
    """Wraps `gym.make_vec(id, num_envs, autoreset_mode="SameStep")`, with or without wrappers."""

    def __init__(self, envs: gymnasium.vector.VectorEnv[Any, Any, Any]) -> None:
        if (mode := envs.metadata.get("autoreset_mode")) is not AutoresetMode.SAME_STEP:
            raise InputError(
                f"The environments reset by {mode}, but Stable-Baselines3 resets within the same "
                "step. Pass autoreset_mode='SameStep' to gym.make_vec."
            )
        self.envs = envs
        self._actions = np.empty(0)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Array:
        observations, info = self.envs.reset(seed=self._seeds)  # type: ignore[arg-type]
        self.reset_infos = _rows(info)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        dones, infos = terminated | truncated, _rows(info)
        if "final_obs" in info:
            finals = _rows(info["final_info"])
            for member in np.flatnonzero(dones):
                self.reset_infos[member] = infos[member]
                infos[member] = finals[member] | {
                    "terminal_observation": info["final_obs"][member],
                    "TimeLimit.truncated": bool(truncated[member] and not terminated[member]),
                }
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.envs.render()
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.envs.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.envs.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.envs.unwrapped, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError(
                f"Cannot address only environments {indices}: the batch is one object. "
                "Leave out indices, or use Stable-Baselines3's make_vec_env."
            )


def _rows(info: dict[str, Any]) -> list[dict[str, Any]]:
    columns = zip(*(info[name].tolist() for name in ENERGIES), strict=True)
    return [{"w_out": w, "w_nc": n, "q_out": q, "energy": u} for w, n, q, u in columns]
