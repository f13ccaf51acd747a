"""PPO and SAC, from Stable-Baselines3."""
