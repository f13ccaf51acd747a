"""PPO and SAC, from Stable-Baselines3, on the batched environment."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger

from lorentz_gym.agents.critic import QuadraticPPOPolicy, QuadraticSACPolicy
from lorentz_gym.agents.learners.actor_critic.oscillator import best_oscillator
from lorentz_gym.agents.learners.actor_critic.training_envs import TrainingEnvs
from lorentz_gym.agents.learners.checkpoint import Layers, section
from lorentz_gym.agents.learners.first_guess import (
    before_tanh,
    best_random_layers,
    within_bounds,
)
from lorentz_gym.agents.learners.learner import layers_of, load_parts, save_parts, set_layers
from lorentz_gym.agents.learners.settings import ActorCriticSettings, PPOSettings, SACSettings
from lorentz_gym.agents.scoring.policies import NetworkPolicy, output_for
from lorentz_gym.envs.task import Task
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.generators import seed_generators

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_SAC_UPDATE_STEPS = 16  # of each environment, between chances to save
_SAC_RANDOM_STEPS = 16  # of each environment, before learning starts
_SAC_FIRST_TEMPERATURE = 0.05  # the weight of entropy, which is then learned


class _ActorCritic:
    """The learning rate falls linearly to 0. `actor` is the modules that give the mean action."""

    def __init__(
        self,
        model: PPO | SAC,
        actor: list[torch.nn.Module],
        settings: ActorCriticSettings,
        seed: int,
        steps_per_update: int,
    ) -> None:
        self.model, self._actor, self._settings = model, actor, settings
        self._seed, self._steps_per_update = seed, steps_per_update
        model.set_logger(Logger(None, []))
        self._seed_environments(seed)

    def _seed_environments(self, seed: int) -> None:
        model: Any = self.model
        model.action_space.seed(seed)
        model.env.seed(seed)

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    @steps.setter
    def steps(self, steps: int) -> None:
        self.model.num_timesteps = steps

    def update(self) -> None:
        rate = self._settings.learning_rate * (1 - self.steps / self._settings.total_steps)
        self.model.lr_schedule = lambda _: rate
        # An untrained critic would wreck a good first guess, so at first only the critic learns.
        warm = self.steps >= self._settings.warm_up * self._settings.total_steps
        for module in self._actor:
            module.requires_grad_(warm or self._actor_has_learned())
        self.model.learn(self._steps_per_update, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]

    def _actor_has_learned(self) -> bool:
        """If so the warm-up is over, although a run that was extended is early in its budget."""
        owner: Any = self.model.actor if isinstance(self.model, SAC) else self.model.policy
        return bool(owner.optimizer.state.get(self._actor[-1].get_parameter("bias")))

    def _parts(self) -> dict[str, Any]:
        return {"policy": self.model.policy}

    def state(self) -> dict[str, Array]:
        return save_parts(self._parts())

    def restore(self, steps: int, state: Mapping[str, Array]) -> None:
        load_parts(self._parts(), state, torch.float32)
        self.steps, seed = steps, (self._seed + steps) % 2**31
        seed_generators(seed, self.model.device)
        self._seed_environments(seed)


class PPOLearner(_ActorCritic):
    model: PPO
    _settings: PPOSettings

    def __init__(
        self, system: System, settings: PPOSettings, seed: int, device: torch.device, threads: int
    ) -> None:
        rollout = settings.envs * settings.n_steps
        batches = max(1, round(rollout / settings.batch_size))
        seed_generators(seed, device)
        model = PPO(
            QuadraticPPOPolicy,
            TrainingEnvs(system, settings, threads),
            learning_rate=settings.learning_rate,
            n_steps=settings.n_steps,
            batch_size=rollout // next(n for n in range(batches, 0, -1) if rollout % n == 0),
            n_epochs=settings.epochs,
            gamma=settings.gamma,
            gae_lambda=settings.gae_lambda,
            policy_kwargs={
                "net_arch": {"pi": list(settings.hidden), "vf": list(settings.critic)},
                "log_std_init": settings.log_std_init,
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            device=device,
        )
        actor = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
        super().__init__(model, actor, settings, seed, steps_per_update=rollout)
        self._output = output_for(system)
        if system.controls.choices:
            return
        model.policy.log_std.requires_grad_(False)
        if system.is_transition:
            _hold_first_control(model.policy.action_net, system)
        elif settings.first_size > 0:
            task = Task(system, settings.observation)
            set_layers(actor, _first_guess(task, settings, seed, settings.paces))

    def update(self) -> None:
        # Exploring costs work, so a learned spread collapses long before the mean is learned.
        fallen = self._settings.log_std_drop * self.steps / self._settings.total_steps
        if hasattr(self.model.policy, "log_std"):  # a choice among switches has none
            self.model.policy.log_std.data.fill_(self._settings.log_std_init - fallen)
        super().update()

    def _parts(self) -> dict[str, Any]:
        return super()._parts() | {"optimiser": self.model.policy.optimizer}

    def policy(self) -> NetworkPolicy:
        return NetworkPolicy(layers_of(self._actor), output=self._output)


def _first_guess(
    task: Task, settings: ActorCriticSettings, seed: int, paces: tuple[float, ...] = (1,)
) -> Layers:
    hidden, size, rng = settings.hidden, settings.first_size, np.random.default_rng(seed)
    if paces != (1,) and task.observation == "moments":
        return best_oscillator(task, hidden, size, paces, settings.draws, rng)
    layers = best_random_layers(task, hidden, size, settings.draws, rng)
    return within_bounds(task, layers) if task.system.controls.has_disc else layers


def _hold_first_control(layer: torch.nn.Module, system: System) -> None:
    """Begin by holding the first control, and not by a costly jump to the middle of the bounds."""
    action = system.controls.action(system.controls.clip(system.start))
    layer.get_parameter("bias").data.copy_(torch.as_tensor(action, dtype=torch.float32))


class SACLearner(_ActorCritic):
    model: SAC

    def __init__(
        self, system: System, settings: SACSettings, seed: int, device: torch.device, threads: int
    ) -> None:
        entropy = settings.log_std_target + math.log(2 * math.pi * math.e) / 2
        seed_generators(seed, device)
        model = SAC(
            QuadraticSACPolicy,
            TrainingEnvs(system, settings, threads),
            learning_rate=settings.learning_rate,
            buffer_size=settings.buffer_size,
            learning_starts=settings.envs * (settings.n_steps + _SAC_RANDOM_STEPS),
            batch_size=settings.batch_size,
            tau=settings.tau,
            gamma=settings.gamma,
            gradient_steps=settings.gradient_steps,
            n_steps=settings.n_steps,
            ent_coef=f"auto_{_SAC_FIRST_TEMPERATURE}",
            target_entropy=entropy * len(system.start),
            policy_kwargs={
                "net_arch": {"pi": list(settings.hidden), "qf": list(settings.critic)},
                "optimizer_kwargs": {"fused": True},
            },
            device=device,
        )
        actor = [*model.actor.latent_pi, model.actor.mu]
        super().__init__(model, actor, settings, seed, _SAC_UPDATE_STEPS * settings.envs)
        if not system.is_transition and settings.first_size > 0:
            task = Task(system, settings.observation)
            set_layers(actor, before_tanh(task, _first_guess(task, settings, seed)))
            model.actor.get_parameter("log_std.weight").data.zero_()
            model.actor.get_parameter("log_std.bias").data.fill_(settings.log_std_target)

    def _parts(self) -> dict[str, Any]:
        model = self.model
        return super()._parts() | {
            "actor_optimiser": model.actor.optimizer,
            "critic_optimiser": model.critic.optimizer,
            "entropy_optimiser": model.ent_coef_optimizer,
        }

    def policy(self) -> NetworkPolicy:
        return NetworkPolicy(layers_of(self._actor), output="tanh")

    def state(self) -> dict[str, Array]:
        model: Any = self.model
        buffer = model.replay_buffer
        replay = {f"replay/{name}": getattr(buffer, name)[: buffer.size()] for name in _REPLAY}
        entropy = model.log_ent_coef.detach().cpu().numpy()
        return (
            super().state() | replay | {"log_ent_coef": entropy, "position": np.array([buffer.pos])}
        )

    def restore(self, steps: int, state: Mapping[str, Array]) -> None:
        super().restore(steps, state)
        model: Any = self.model
        model.log_ent_coef.data.copy_(torch.tensor(state["log_ent_coef"]))
        buffer = model.replay_buffer
        for name, rows in section(state, "replay").items():
            getattr(buffer, name)[: len(rows)] = rows
        buffer.pos, buffer.full = int(state["position"][0]), len(rows) == buffer.buffer_size
        # The saved episodes break off here, so no return may be summed across this row.
        last = buffer.pos - 1
        buffer.timeouts[last] = np.maximum(buffer.timeouts[last], 1 - buffer.dones[last])
        buffer.dones[last] = 1
