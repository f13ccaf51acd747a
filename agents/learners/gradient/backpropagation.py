"""One network that learns by truncated backpropagation through the simulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lorentz_gym.agents.learners.checkpoint import Layers
from lorentz_gym.agents.learners.gradient.simulators import (
    DensitySimulator,
    ParticleSimulator,
    Simulator,
)
from lorentz_gym.agents.learners.learner import layers_of, set_layers, widest_float
from lorentz_gym.agents.learners.settings import GradientSettings
from lorentz_gym.agents.scoring.policies import NetworkPolicy
from lorentz_gym.envs.task import OBSERVATION_LIMIT, Task

_OVERSHOOT_COST = 0.01  # kT per squared action past a bound, where the reward itself has no slope
_RIDGE = 3e-3
_UPDATES_PER_RESTART = 12
_LARGEST_GRADIENT = 1.0  # a feedback loop near chaos gives wild gradients
_ADAM_BETAS = (0.85, 0.97)
_REWARD_SMOOTHING = 0.15  # the weight of the latest update in `mean_reward`
_CLOCK = 2  # an engine's observation ends with the cos and sin of its phase


class _Unrolled(NamedTuple):
    outputs: Tensor  # (horizon, m): the network's, before they are brought within bounds
    rewards: Tensor  # (steps,), with those that were only looked ahead to
    reward_weights: Tensor  # (steps,)


class Backpropagation:
    """With a `pace` other than 1, the clock that it first observes runs that much faster."""

    def __init__(
        self,
        task: Task,
        settings: GradientSettings,
        layers: Layers,
        pace: float,
        rng: np.random.Generator,
        device: torch.device,
    ) -> None:
        self._task, self._settings, self._rng, self._device = task, settings, rng, device
        self._system = system = task.system
        self.pace, self.mean_reward = pace, -np.inf
        self.dtype = widest_float(device)  # of the network. The simulator has float64, on the CPU.
        self.network = nn.ModuleList(
            nn.Linear(layer.weight.shape[1], len(layer.bias), dtype=self.dtype) for layer in layers
        )
        set_layers(self.network, layers)
        self.optimiser = torch.optim.Adam(
            self.network.to(device).parameters(), betas=_ADAM_BETAS, fused=True
        )
        self._simulator: Simulator = (
            DensitySimulator(system)
            if settings.backend == "density"
            else ParticleSimulator(system, settings.particles)
        )
        allowed = system.controls
        self._clocks, self._same_ball = torch.tensor(task.clocks), torch.tensor(allowed.same_ball)
        self._centre, self._radius = torch.tensor(allowed.centre), torch.tensor(allowed.radius)
        first = system.equations.first_moment
        self._moments = slice(first, first + len(system.equations.moments))
        self._observations: list[Tensor] = []
        self.clock_replaced, self._updates = False, 0
        self._reset()

    def _reset(self) -> None:
        self._simulator.reset(self._rng)
        self._step, start = 0, torch.tensor(self._system.start)
        self._action = (start - self._centre) / self._radius
        self._readings = self._simulator.advance(start, 0.0)
        self._unseen = [self._readings] * self._system.feedback.delay

    def _act(self, weights: Sequence[Tensor]) -> Tensor:
        """Take one step, and return the network's output before it is brought within bounds."""
        if self.pace == 1:
            signal = self._clocks[self._step % len(self._clocks)]
        else:
            phase = 2 * np.pi * self.pace * self._step / self._system.steps
            signal = torch.tensor([np.cos(phase), np.sin(phase)])
        if self._task.observation == "moments":
            shown, *self._unseen = *self._unseen, self._readings
            signal = torch.cat([shown[self._moments], self._action, signal])
            signal = signal.clamp(-OBSERVATION_LIMIT, OBSERVATION_LIMIT)
        self._observations.append(signal.detach())
        signal = signal.to(self.dtype).to(self._device)
        for index in range(0, len(weights), 2):
            signal = torch.addmv(
                weights[index + 1], weights[index], signal.tanh() if index else signal
            )
        output = signal.cpu().double()
        action = output.clamp(-1, 1)
        self._action = action * (self._same_ball @ action.square()).clamp(min=1).rsqrt()
        control = torch.addcmul(self._centre, self._radius, self._action)
        if self._system.controls.is_switch.any():  # its gradient passes as if it were not rounded
            snapped = self._system.controls.snap(control.detach().numpy())
            control = control + (torch.from_numpy(snapped) - control).detach()
        self._readings = self._simulator.advance(control, self._system.dt)
        self._step += 1
        return output

    def _unroll(self) -> _Unrolled:
        """Play on for one update, with gradients."""
        system, weights = self._system, list(self.network.parameters())
        self._updates += 1
        # Without a clock to drive it, an engine must also learn to start up.
        if system.is_transition or (
            self.clock_replaced and self._updates % _UPDATES_PER_RESTART == 0
        ):
            self._reset()
        horizon = system.steps if system.is_transition else self._settings.horizon
        self._observations, outputs, readings = [], [], [self._readings]
        for _ in range(horizon):
            outputs.append(self._act(weights))
            readings.append(self._readings)
        if system.is_transition:
            readings.append(self._simulator.advance(torch.tensor(system.last_control), 0.0))
            tail = torch.ones(1)
        else:
            # Later rewards count too, fading out, or the last actions would be greedy.
            tail = torch.linspace(2, 0, self._settings.lookahead + 1)[:-1].clamp(max=1)
            frozen = [weight.detach() for weight in weights]
            for _ in tail:
                self._act(frozen)
                readings.append(self._readings)
        jumped, relaxed, w_nc, *flows = torch.stack(readings)[:, : self._moments.start].T
        rewards = system.objective.of(
            relaxed[:-1] - jumped[1:],
            w_nc[1:],
            w_nc[1:] + jumped[1:] - relaxed[1:],
            *(flow[1:] for flow in flows),
        )
        if system.equations.final is not None:
            rewards[-1] += readings[-1][-1]
        if system.is_transition and system.entropy_weight:  # the first entropy is a constant
            rewards[-1] += system.entropy_weight * self._simulator.entropy()
        reward_weights = torch.cat([torch.ones(horizon), tail]).double()
        return _Unrolled(torch.stack(outputs), rewards, reward_weights)

    def learn(self, rate: float) -> int:
        """One gradient step. Returns the number of environment steps that it took."""
        outputs, rewards, reward_weights = self._unroll()
        reach = (outputs.square() @ self._same_ball).clamp(min=1).sqrt()
        loss = (
            _OVERSHOOT_COST * (reach - 1).square().sum()
            - reward_weights @ rewards / self._system.kT
        )
        self.optimiser.zero_grad()
        loss.backward()
        if torch.isfinite(nn.utils.clip_grad_norm_(self.network.parameters(), _LARGEST_GRADIENT)):
            self.optimiser.param_groups[0]["lr"] = rate
            clock_weights = self.network[0].get_parameter("weight").data[:, -_CLOCK:]
            before = clock_weights.clone()
            self.optimiser.step()
            if self.clock_replaced:
                clock_weights.copy_(before)
        self._simulator.cut(self._centre + self._radius * (outputs / reach).detach())
        self._readings, self._action = self._readings.detach(), self._action.detach()
        self._unseen = [readings.detach() for readings in self._unseen]
        latest = rewards.detach().mean().item()
        if self.mean_reward == -np.inf:
            self.mean_reward = latest
        self.mean_reward += _REWARD_SMOOTHING * (latest - self.mean_reward)
        return len(rewards)

    def replace_clock(self, share: float) -> None:
        """Move `share` of the clock's weights on to the rest of the observation, by regression.

        Done a little at a time, learning keeps the growing feedback stable. In the end the policy
        oscillates by itself, and the gradient can tune its period too.
        """
        self.clock_replaced = True
        if not self._observations:
            return
        seen = torch.stack(self._observations)
        feedback, clock = (seen - seen.mean(0)).tensor_split([-_CLOCK], dim=1)
        ridge = _RIDGE * len(seen) * torch.eye(feedback.shape[1])
        fit = torch.linalg.solve(feedback.T @ feedback + ridge, feedback.T @ clock)
        offset = seen[:, -_CLOCK:].mean(0) - seen[:, :-_CLOCK].mean(0) @ fit
        fit, offset = (part.to(self.dtype).to(self._device) for part in (fit, offset))
        weight, bias = (self.network[0].get_parameter(name).data for name in ("weight", "bias"))
        moved = share * weight[:, -_CLOCK:]
        bias += moved @ offset
        weight += torch.hstack([moved @ fit.T, -moved])

    def policy(self) -> NetworkPolicy:
        return NetworkPolicy(layers_of(self.network))
