"""Plain Stable-Baselines3, with each environment in a process of its own."""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from verdict import report

import lorentz_gym

if __name__ == "__main__":
    torch.set_num_threads(1)
    # The prefix makes each worker import the package, which registers the id.
    envs = make_vec_env("lorentz_gym:LorentzGym/Ring-v0", 4, seed=0, vec_env_cls=SubprocVecEnv)
    model = PPO(
        "MlpPolicy",
        envs,
        n_steps=512,
        batch_size=512,
        n_epochs=5,
        gamma=0.98,
        learning_rate=1e-3,
        policy_kwargs={"log_std_init": -1},
        seed=0,
    )
    before = lorentz_gym.score_policy("Ring", model).score
    model.learn(50_000)
    report("Stable-Baselines3", model, before)
    envs.close()
