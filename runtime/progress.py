"""How solvers tell a caller what they are doing."""

from collections.abc import Callable

Progress = Callable[[str], None]


def silent(message: str) -> None:
    """The `Progress` that shows nothing."""
