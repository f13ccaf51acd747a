"""How each client ends: with its score before and after, and an error if it did not learn."""

import sys

import lorentz_gym


def report(client, policy, before, wrappers=None):
    after = lorentz_gym.score_policy("Ring", policy, wrappers=wrappers).score
    print(f"{client}: score {before:.3f} before training, {after:.3f} after")
    if after < 0.7:
        sys.exit(f"{client} did not learn.")
