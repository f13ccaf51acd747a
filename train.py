"""Train an agent and score it against the theory. `python train.py --help` lists the options."""

import sys

from lorentz_gym.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
