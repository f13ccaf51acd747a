"""One environment."""

from typing import Any

import gymnasium
from numpy.typing import ArrayLike

from lorentz_gym.envs.episodes import Episodes
from lorentz_gym.envs.task import CYCLES, PARTICLES, Task
from lorentz_gym.physics.catalog import SystemLike, load_system
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import require_choice

METADATA = {"render_modes": ["rgb_array"], "render_fps": 20}


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode is not None:
        require_choice("render mode", render_mode, ["rgb_array"])
    return render_mode


def draw(episodes: Episodes, member: int) -> Array:
    """One member's frame."""
    from lorentz_gym.envs.rendering import renderer_for  # loads matplotlib

    system = episodes.task.system
    positions, time = episodes.ensembles.positions(member), episodes.steps[member] * system.dt
    return renderer_for(system).frame(positions, episodes.controls[member], time)


class LorentzEnv(gymnasium.Env[Array, Any]):
    """A driven Langevin ensemble. The action is the control, and the reward the objective gained.

    docs/environments.md describes the spaces and keywords. Any further keyword sets a parameter
    of the system.
    """

    metadata = METADATA

    def __init__(
        self,
        system: SystemLike | None = None,
        *,
        backend: str = "particles",
        particles: int = PARTICLES,
        observation: str = "moments",
        reward: str = "work",
        cycles: int = CYCLES,
        threads: int | None = None,
        render_mode: str | None = None,
        **parameters: float,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self.system = load_system(system, **parameters)
        task = Task(self.system, observation, reward, cycles)
        self._episodes = Episodes(task, backend, 1, particles, threads)
        self.substeps = self._episodes.ensembles.substeps
        self.observation_space = task.observation_space()
        self.action_space = task.action_space()
        self._shape, self._terminates = self.system.start.shape, self.system.is_transition

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.reset(self._episodes.everyone, [self.np_random])
        return self._episodes.observations[0].copy(), self._report()[1]

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        episodes.step(episodes.everyone, episodes.checked_actions(action, self._shape))
        over = episodes.steps.item() >= episodes.length
        terminated = over and self._terminates
        reward, info = self._report()
        return episodes.observations[0].copy(), reward, terminated, over and not terminated, info

    def _report(self) -> tuple[float, dict[str, float]]:
        reward, w_out, w_nc, q_out, energy = self._episodes.ledger.ravel().tolist()
        return reward, {"w_out": w_out, "w_nc": w_nc, "q_out": q_out, "energy": energy}

    def render(self) -> Any:
        return draw(self._episodes, 0) if self.render_mode else None
