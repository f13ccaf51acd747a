"""`python -m lorentz_gym.cli`, for where the `lorentz-gym` script is not on the path."""

import sys

from lorentz_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
