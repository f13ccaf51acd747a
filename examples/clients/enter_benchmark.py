"""Enter Stable-Baselines3's PPO in the benchmark. If it is stopped, running it again goes on."""

import sys

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import lorentz_gym


def train(envs, seed):
    gamma = 1.0 if envs.unwrapped.system.is_transition else 0.98
    model = PPO(
        "MlpPolicy",
        VecNormalize(lorentz_gym.SB3VecEnv(envs), gamma=gamma),
        n_steps=32,
        batch_size=512,
        n_epochs=5,
        gamma=gamma,
        learning_rate=1e-3,
        policy_kwargs={"log_std_init": -1.5},
        seed=seed,
    )
    return model.learn(100_000)


if __name__ == "__main__":
    torch.set_num_threads(1)
    result = lorentz_gym.run_benchmark(
        train,
        "runs/my-ppo",
        suite="warm-up",
        seeds=[0, 1, 2],
        name="my PPO",
        num_envs=64,
        keywords={"autoreset_mode": "SameStep"},
    )
    print(f"{result}\n\nOpen {result.report}")
    sys.exit(result.failed)
