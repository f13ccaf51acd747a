"""Feedback on a single particle beats the bound μF²/4, which holds for the infinite ensemble.

With `particles=1` the observed moments are the particle's own angle, so every step is a
measurement. The demon below puts the trap's minimum just behind the particle. Thermal noise and
the torque carry the particle up the trap's side, and moving the trap after it then yields work.

That work can come from the heat bath, which no open-loop protocol achieves. The second law is
kept by the cost of measuring and of erasing what was measured, which the ledger leaves out.
Feedback on the mean of N particles gains only about 1/N as much.
"""

import numpy as np

import lorentz_gym
from lorentz_gym.theory_baselines import bound

LAG = 0.2  # radians behind the particle


def demon(observation):
    angle = np.arctan2(observation[1], observation[0]) - LAG
    return np.array([np.cos(angle), np.sin(angle)])


def main():
    ring = lorentz_gym.load_system("Ring")
    single = lorentz_gym.score_policy(ring, demon, particles=1, precise=False)
    infinite = lorentz_gym.score_policy(ring, demon)
    print(f"bound for an ensemble  {bound(ring):.3f}")
    print(f"infinite ensemble      {infinite.value:.3f}")
    print(f"one particle           {single.value:.3f} ± {single.stderr:.3f}")
    print(f"the optimum for one    {single.best:.3f}")
    print(f"its heat to the bath   {single.ledger.q_out:.3f}")
    return single, infinite


if __name__ == "__main__":
    main()
