"""A policy trained by backpropagation through the simulator."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lorentz_gym.agents.learner import layers_of, load_parts, save_parts
from lorentz_gym.agents.policies import NetworkPolicy
from lorentz_gym.agents.rollout import Rollout
from lorentz_gym.agents.settings import GradientSettings
from lorentz_gym.agents.simulators import DensitySimulator, ParticleSimulator, Simulator
from lorentz_gym.envs.task import OBSERVATION_LIMIT, Task
from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.system import System

_TRIAL_SHARE = 0.3  # of the steps, spent on finding which start to go on with


class _Trainee:
    """One network with its optimiser, and the episode that it is in."""

    def __init__(
        self, task: Task, settings: GradientSettings, rng: np.random.Generator, device: torch.device
    ) -> None:
        self._task, self._settings, self._rng, self._device = task, settings, rng, device
        self._system = system = task.system
        self.network = _random_network(task, settings.hidden, rng).to(device)
        self.optimiser = torch.optim.Adam(self.network.parameters(), betas=(0.85, 0.97), fused=True)
        self._simulator: Simulator = (
            DensitySimulator(system)
            if settings.backend == "density"
            else ParticleSimulator(system, settings.particles)
        )
        allowed = system.controls
        self._clocks, self._same_ball = torch.tensor(task.clocks), torch.tensor(allowed.same_ball)
        self._centre, self._radius = torch.tensor(allowed.centre), torch.tensor(allowed.radius)
        self._reset()

    def _reset(self) -> None:
        self._simulator.reset(self._rng)
        self._step, start = 0, torch.tensor(self._system.start)
        self._action = (start - self._centre) / self._radius
        self._readings = self._simulator.advance(start, 0.0)

    def _act(self, weights: Sequence[Tensor]) -> Tensor:
        """Take one step, and return the network's output before it is brought within bounds."""
        signal = self._clocks[self._step % len(self._clocks)]
        if self._task.observation == "moments":
            signal = torch.cat([self._readings[3:], self._action, signal])
            signal = signal.clamp(-OBSERVATION_LIMIT, OBSERVATION_LIMIT)
        signal = signal.to(self._device)
        for index in range(0, len(weights), 2):
            signal = torch.addmv(weights[index + 1], weights[index], signal.tanh() if index else signal)
        output = signal.cpu()
        action = output.clamp(-1, 1)
        self._action = action * (self._same_ball @ action.square()).clamp(min=1).rsqrt()
        control = torch.addcmul(self._centre, self._radius, self._action)
        self._readings = self._simulator.advance(control, self._system.dt)
        self._step += 1
        return output

    def _play(self, steps: int, weights: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        outputs, readings = [], []
        for _ in range(steps):
            outputs.append(self._act(weights))
            readings.append(self._readings)
        return outputs, readings

    def learn(self, rate: float) -> int:
        """One gradient step. Returns the number of environment steps that it took."""
        system, weights = self._system, list(self.network.parameters())
        if system.is_transition:
            self._reset()
        first = self._readings
        outputs, readings = self._play(system.steps if system.is_transition else self._settings.horizon, weights)
        emphasis = torch.ones(len(readings), dtype=torch.float64)
        if system.is_transition:
            readings.append(self._simulator.advance(torch.tensor(system.last_control), 0.0))
            emphasis = torch.ones(len(readings), dtype=torch.float64)
        else:
            # Later rewards count too, fading out, or the last actions would be greedy.
            ahead = self._settings.lookahead
            readings += self._play(ahead, [weight.detach() for weight in weights])[1]
            emphasis = torch.cat([emphasis, torch.linspace(2, 0, ahead + 1)[:-1].clamp(max=1)])
        jumped, relaxed, w_nc = torch.stack([first, *readings])[:, :3].T
        rewards = system.objective.of(
            relaxed[:-1] - jumped[1:], w_nc[1:], w_nc[1:] + jumped[1:] - relaxed[1:]
        )
        # Past a bound the reward has no slope, so a weak spring brings the output back.
        reach = (torch.stack(outputs).square() @ self._same_ball).clamp(min=1).sqrt()
        loss = _SPRING * (reach - 1).square().sum() - emphasis @ rewards / system.kT
        self.optimiser.zero_grad()
        loss.backward()
        self._descend(rate)
        played = self._centre + self._radius * (torch.stack(outputs) / reach).detach()
        self._simulator.cut(played)
        self._readings, self._action = self._readings.detach(), self._action.detach()
        return len(readings)

    def _descend(self, rate: float) -> None:
        """Adam on the gradient's direction: a feedback loop near chaos gives wild magnitudes."""
        if torch.isfinite(nn.utils.clip_grad_norm_(self.network.parameters(), _CLIP)):
            self.optimiser.param_groups[0]["lr"] = rate
            self.optimiser.step()

    def policy(self) -> NetworkPolicy:
        return NetworkPolicy(layers_of(self.network))


_SPRING = 0.01
_CLIP = 1.0


def _random_network(task: Task, hidden: Sequence[int], rng: np.random.Generator) -> nn.ModuleList:
    """A network that starts as a random open-loop protocol of sizeable amplitude."""
    clocks, controls = task.clocks, len(task.system.start)
    widths = [task.observation_space().shape[0], *hidden, controls]
    layers = nn.ModuleList()
    signal = np.pad(clocks, ((0, 0), (widths[0] - clocks.shape[1], 0)))
    for inputs, outputs in itertools.pairwise(widths):
        weight = rng.normal(0, 1, (outputs, inputs)) * signal.any(0)
        spread = (signal @ weight.T).std(0)[:, None] + 1e-9
        last = len(layers) == len(hidden)
        weight *= (0.45 if last else 1.0) / (spread if last else spread.mean())
        bias = -(signal @ weight.T).mean(0) + (0 if last else rng.normal(0, 0.7, outputs))
        signal = np.tanh(signal @ weight.T + bias)
        layers.append(layer := nn.Linear(inputs, outputs, dtype=torch.float64))
        layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return layers


class GradientLearner:
    """Several random networks each train briefly, and the one that earns most goes on."""

    def __init__(
        self, system: System, settings: GradientSettings, seed: int, device: torch.device, threads: int
    ) -> None:
        self.steps, self._settings, self._seed, self._device = 0, settings, seed, device
        self._task = Task(system, settings.observation)
        self._judge = Rollout(self._task, "particles", 1, 8192, threads)
        self._trial, self._record = 0, -math.inf
        self._trainee = self._leader = self._new_trainee()

    def _new_trainee(self) -> _Trainee:
        rng = np.random.default_rng([self._seed, self.steps])
        return _Trainee(self._task, self._settings, rng, self._device)

    def update(self) -> None:
        starts, done = self._settings.starts, self.steps / self._settings.total_steps
        if self._trial < starts and done >= _TRIAL_SHARE * (self._trial + 1) / starts:
            self._end_trial()
        left = min(1, (1 - done) / (1 - _TRIAL_SHARE))
        self.steps += self._trainee.learn(self._settings.learning_rate * left**2)

    def _end_trial(self) -> None:
        totals = self._judge.brief(self._trainee.policy(), self._seed, 3).totals
        if (value := self._task.system.objective.of(*totals).item()) > self._record:
            self._leader, self._record = self._trainee, value
        self._trial += 1
        self._trainee = self._new_trainee() if self._trial < self._settings.starts else self._leader

    def policy(self) -> NetworkPolicy:
        return self._leader.policy()

    def _parts(self) -> dict[str, object]:
        return {
            "network": self._trainee.network,
            "optimiser": self._trainee.optimiser,
            "leader": self._leader.network,
            "leader_optimiser": self._leader.optimiser,
        }

    def state(self) -> dict[str, Array]:
        return save_parts(self._parts()) | {"trials": np.array([self._trial, self._record])}

    def restore(self, steps: int, state: Mapping[str, Array]) -> None:
        self.steps, self._trial, self._record = steps, int(state["trials"][0]), state["trials"][1]
        self._trainee = self._new_trainee()
        on_trial = 0 < self._trial < self._settings.starts
        self._leader = self._new_trainee() if on_trial else self._trainee
        load_parts(self._parts(), state)
