"""What commands print: results to standard output, progress to standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tqdm import tqdm

from lorentz_gym.reports.tables import cell_text
from lorentz_gym.runtime.progress import Progress


class Output(NamedTuple):
    data: dict[str, Any]  # for --json
    text: str
    status: int = 0


def progress_bar(**options: Any) -> tqdm:
    """Redraws seldom when standard error is a log."""
    return tqdm(leave=False, mininterval=0.2 if sys.stderr.isatty() else 3, miniters=0, **options)


@contextmanager
def status_line() -> Iterator[Progress]:
    """A line with the time so far, and what a solver is doing."""
    with progress_bar(bar_format="[{elapsed}] {desc}", delay=0.5) as bar:

        def show(message: str) -> None:
            bar.set_description_str(cell_text(message), refresh=False)
            bar.update()

        yield show
