"""What commands print: results to standard output, progress to standard error."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from tqdm import tqdm

from lorentz_gym.theory_baselines.progress import Progress


class Output(NamedTuple):
    data: dict[str, Any]  # for --json
    text: str
    status: int = 0


class Table(NamedTuple):
    """Cells are text, numbers or None."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @property
    def cells(self) -> list[list[str]]:
        return [[cell_text(cell) for cell in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(self.header), *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def cell_text(cell: Any) -> str:
    """Control characters in a user's text would act on a terminal, so they become spaces."""
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return "" if cell is None else "".join(c if c.isprintable() else " " for c in str(cell))


def with_error(value: float, stderr: float) -> str:
    return f"{value:.6g} ± {stderr:.2g}" if stderr else f"{value:.6g}"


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
