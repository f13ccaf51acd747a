"""Progress for calls from Python, which have no status line."""

import sys
import time

_PAUSE = 5.0  # seconds


class Notices:
    """A `Progress` that says nothing about quick work. Of long work it prints ever fewer lines."""

    def __init__(self, subject: str) -> None:
        self._subject, self._began, self._due = subject, time.monotonic(), _PAUSE

    def __call__(self, message: str) -> None:
        if (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = 2 * elapsed
            print(f"[{elapsed:.0f} s] {self._subject}: {message}", file=sys.stderr, flush=True)
