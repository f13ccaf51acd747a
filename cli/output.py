"""What commands print: results to standard output, progress to standard error."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tqdm import tqdm

from lorentz_gym.reports.tables import cell_text
from lorentz_gym.runtime.progress import Progress

_TICK_SECONDS = 0.25
_bars: list[tqdm] = []  # those that are open, outermost first
_statuses: list[Progress] = []  # that of the open status line, if there is one


class Output(NamedTuple):
    data: dict[str, Any]  # for --json
    text: str
    status: int = 0


@contextmanager
def progress_bar(**options: Any) -> Iterator[tqdm]:
    """A bar that takes over the status line. It redraws seldom when standard error is a log."""
    interval = 0.2 if sys.stderr.isatty() else 3
    with tqdm(leave=False, position=0, delay=1, mininterval=interval, miniters=0, **options) as bar:
        _bars.append(bar)
        try:
            yield bar
        finally:
            _bars.pop()  # by position, since bars on one line compare equal


@contextmanager
def status_line(label: str = "") -> Iterator[Progress]:
    """A line with the time so far, and what a solver is doing. Nested ones share the outermost."""
    if _statuses:
        yield _statuses[0]
        return
    with progress_bar(bar_format="[{elapsed}] {desc}", desc=label) as bar, _heartbeat():

        def show(message: str) -> None:
            text = cell_text(message)
            bar.set_description_str(f"{label}: {text}" if label else text, refresh=False)

        _statuses.append(show)
        try:
            yield show
        finally:
            _statuses.clear()


@contextmanager
def _heartbeat() -> Iterator[None]:
    """Keeps the time ticking on the latest open bar, whether or not the work reports anything."""
    ended = threading.Event()

    def tick() -> None:
        while not ended.wait(_TICK_SECONDS):
            with tqdm.get_lock():
                for bar in [bar for bar in _bars if not bar.disable][-1:]:
                    bar.update(0)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Within this, a warning is one line without a source position, and no text comes twice."""
    shown = set()

    def show(message: Warning | str, *origin: Any, **where: Any) -> None:
        if (text := cell_text(message)) not in shown:
            shown.add(text)
            new_line = "\n" if any(map(_is_drawn, _bars)) else ""
            print(f"{new_line}warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _is_drawn(bar: tqdm) -> bool:
    return not bar.disable and bar.last_print_t > bar.start_t
