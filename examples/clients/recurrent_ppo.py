"""sb3-contrib's RecurrentPPO under VecNormalize, with its skill logged while it learns."""

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecNormalize
from verdict import report

import lorentz_gym

if __name__ == "__main__":
    torch.set_num_threads(1)
    envs = gym.make_vec("LorentzGym/Ring-v0", num_envs=32, autoreset_mode="SameStep")
    model = RecurrentPPO(
        "MlpLstmPolicy",
        VecNormalize(lorentz_gym.SB3VecEnv(envs), gamma=0.98),
        n_steps=32,
        batch_size=256,
        n_epochs=5,
        gamma=0.98,
        learning_rate=1e-3,
        policy_kwargs={"log_std_init": -1, "lstm_hidden_size": 32},
        seed=0,
    )
    callback = lorentz_gym.ScoreCallback(every=20_000, verbose=1)
    model.learn(80_000, callback=callback)
    # The model brings its normaliser along, and its state is carried from step to step.
    report("RecurrentPPO", model, callback.history[0].score)
