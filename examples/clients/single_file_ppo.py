"""PPO in one file, under Gymnasium's normalising wrappers.

The network has only ever seen normalised observations. Given the wrapped environments as
`wrappers`, `score_policy` shows it the same, with the statistics that training ended on.
"""

import gymnasium as gym
import torch
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward
from torch import nn
from verdict import report

import lorentz_gym

ENVS, HORIZON, UPDATES, EPOCHS, MINIBATCH = 64, 32, 60, 5, 512
GAMMA, LAMBDA, CLIP, LEARNING_RATE = 0.98, 0.95, 0.2, 1e-3


def network(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


class Actor(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.mean = network(inputs, outputs)
        self.log_std = nn.Parameter(torch.full((outputs,), -1.0))

    def forward(self, observations):
        return torch.distributions.Normal(self.mean(observations), self.log_std.exp())


@torch.no_grad()
def collect(envs, actor, critic, observations, ended):
    """Play HORIZON steps. The step after an episode's end is its reset, and is left out."""
    steps = []
    for _ in range(HORIZON):
        distribution = actor(observations)
        actions = distribution.sample()
        after, rewards, terminated, truncated, _ = map(as_tensor, envs.step(actions.numpy()))
        values, later = critic(observations)[:, 0], critic(after)[:, 0] * ~terminated
        errors = rewards.float() + GAMMA * later - values
        log_probs = distribution.log_prob(actions).sum(1)
        steps.append((observations, actions, log_probs, values, errors, ~ended))
        observations, ended = after, terminated | truncated
    *columns, values, advantages, real = (
        torch.stack(column) for column in zip(*steps, strict=True)
    )
    for step in reversed(range(HORIZON - 1)):
        advantages[step] += GAMMA * LAMBDA * advantages[step + 1] * real[step + 1]
    batch = [column[real] for column in (*columns, advantages, values + advantages)]
    return batch, observations, ended


def as_tensor(value):
    return value if isinstance(value, dict) else torch.as_tensor(value)


def learn(envs, actor, seed):
    critic = network(envs.single_observation_space.shape[0], 1)
    parameters = [*actor.parameters(), *critic.parameters()]
    optimiser = torch.optim.Adam(parameters, LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, UPDATES)
    latest, ended = torch.as_tensor(envs.reset(seed=seed)[0]), torch.zeros(ENVS, dtype=torch.bool)
    for _ in range(UPDATES):
        batch, latest, ended = collect(envs, actor, critic, latest, ended)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(batch[0])).chunk(ENVS * HORIZON // MINIBATCH):
                observations, actions, old, advantages, returns = (part[rows] for part in batch)
                advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
                ratios = (actor(observations).log_prob(actions).sum(1) - old).exp()
                gains = torch.min(
                    ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages
                )
                loss = 0.5 * (critic(observations)[:, 0] - returns).square().mean() - gains.mean()
                optimiser.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(parameters, 0.5)
                optimiser.step()
        schedule.step()


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    envs = gym.make_vec("LorentzGym/Ring-v0", ENVS)
    envs = NormalizeReward(NormalizeObservation(envs), gamma=GAMMA)
    actor = Actor(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
    before = lorentz_gym.score_policy("Ring", actor, precise=False).score
    learn(envs, actor, seed=0)
    report("Single-file PPO", actor, before, wrappers=envs)
    noisy = lorentz_gym.score_policy("Ring", actor, wrappers=envs, deterministic=False)
    print(f"With its exploration: skill {noisy.skill:.3f} ± {noisy.skill_stderr:.3f}")
