"""Ctrl-C and SIGTERM: treat them alike, and put them off until work can be saved."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], Any]


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a scheduler or `docker stop` sends it. Whatever handles Ctrl-C handles it too."""


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Within this, SIGTERM raises `Terminated`, so that the process tidies up before it ends."""
    handler = _TerminationHandler()
    try:
        with _handled(signal.SIGTERM, handler):
            yield
    except KeyboardInterrupt as interrupt:
        if handler.called:  # Ray's waits raise a plain one in place of ours
            raise Terminated(*interrupt.args) from None
        raise


class PendingInterrupt:
    """A signal that was put off, if `received` is set."""

    def __init__(self) -> None:
        self.received: int | None = None

    def deliver(self, message: str) -> None:
        """Raise what was put off, if anything was. A program's own SIGTERM handler runs first."""
        if self.received == signal.SIGTERM:
            handler = signal.getsignal(signal.SIGTERM)
            if callable(handler) and not isinstance(handler, _TerminationHandler):
                handler(signal.SIGTERM, None)
            raise Terminated(message)
        if self.received is not None:
            raise KeyboardInterrupt(message)


@contextmanager
def deferred_interrupts() -> Iterator[PendingInterrupt]:
    """Within this, the two signals are only noted. Ctrl-C pressed again interrupts at once."""
    pending = PendingInterrupt()

    def note(number: int, frame: FrameType | None) -> None:
        pending.received = pending.received or number
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    with _handled(signal.SIGINT, note), _handled(signal.SIGTERM, note):
        yield pending


@contextmanager
def restored_handler(number: int) -> Iterator[None]:
    """On leaving, the signal has the handler that it had on entering."""
    previous = signal.getsignal(number)
    try:
        yield
    finally:
        if _is_main_thread():  # a handler that was not set from Python reads as None
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def _handled(number: int, handler: Handler) -> Iterator[None]:
    with restored_handler(number):
        if _is_main_thread():
            signal.signal(number, handler)
        yield


def _is_main_thread() -> bool:
    """Only that thread can handle signals."""
    return threading.current_thread() is threading.main_thread()


class _TerminationHandler:
    called = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        # Sent to a process and then to its group, it must not cut short the tidying that it began.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            self.called = True
            raise Terminated
