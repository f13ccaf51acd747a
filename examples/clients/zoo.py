"""RL Zoo, through --gym-packages and the settings module that the package ships."""

import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO
from verdict import report

import lorentz_gym

COMMAND = (
    "-m rl_zoo3.train --algo ppo --env LorentzGym/Ring-v0 --gym-packages lorentz_gym "
    "--conf-file lorentz_gym.agents.zoo --seed 0 --num-threads 1 --verbose 0 "
    # A tenth of the usual budget is enough for Ring, with these changes.
    "--n-timesteps 100000 --hyperparams n_steps:32 gamma:0.98 learning_rate:'lin_1e-3' "
    "policy_kwargs:dict(log_std_init=-1.0)"
)

if __name__ == "__main__":
    before = lorentz_gym.score_policy("Ring", PPO("MlpPolicy", "LorentzGym/Ring-v0", seed=0)).score
    with tempfile.TemporaryDirectory() as logs:
        subprocess.run([sys.executable, *COMMAND.split(), "--log-folder", logs], check=True)
        report("RL Zoo", PPO.load(next(Path(logs).rglob("*Ring-v0.zip"))), before)
