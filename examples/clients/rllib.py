"""RLlib's PPO, on a Ray instance that stays on this machine."""

import torch
from verdict import report

import lorentz_gym
from lorentz_gym.agents.cluster import loopback_ray


def main():
    from ray.rllib.algorithms.ppo import PPOConfig  # after loopback_ray has set Ray's defaults

    algorithm = (
        PPOConfig()
        .environment("lorentz_gym:LorentzGym/Ring-v0")
        .env_runners(num_env_runners=1, num_envs_per_env_runner=16)
        .rl_module(model_config={"fcnet_hiddens": [64, 64]})
        .training(
            train_batch_size_per_learner=2048,
            minibatch_size=256,
            num_epochs=5,
            gamma=0.98,
            lambda_=0.9,
            lr=1e-3,
            vf_clip_param=1000.0,
        )
        .debugging(seed=0, log_level="ERROR")
        .build_algo()
    )

    def policy(observation):
        module = algorithm.learner_group._learner.module["default_policy"]
        output = module.forward_inference({"obs": torch.tensor(observation)[None]})
        return output["action_dist_inputs"][0, :2].detach().numpy()  # the Gaussian's mean

    before = lorentz_gym.score_policy("Ring", policy).score
    for _ in range(30):
        algorithm.train()
    report("RLlib", policy, before)
    algorithm.stop()


if __name__ == "__main__":
    torch.set_num_threads(1)
    with loopback_ray(cpus=2):
        main()
