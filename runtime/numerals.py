"""Read columns of numbers with either decimal mark, and tell how finely they were rounded."""

import re
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np

from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.table import NUMBER, Row, row_error

_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234: a fraction, or thousands


class Column(NamedTuple):
    values: Array
    rounding: Array  # the most by which each may differ from what was meant


def read_columns(rows: Sequence[Row], indices: Sequence[int], delimiter: str) -> list[Column]:
    """The columns at `indices`."""
    for row in rows:
        for index in indices:
            cell = row.cells[index] if index < len(row.cells) else ""
            if len(cell) > 400 or not NUMBER.fullmatch(cell):
                shown = f"{cell[:40]!r}, not a finite number" if cell else "empty"
                raise row_error(
                    row.line, f"column {index + 1} is {shown}. Correct it or remove the row."
                )
    cells = [row.cells[index] for row in rows for index in indices]
    marks = {_own_mark(cell) for cell in cells if not _EITHER.fullmatch(cell)} - {""}
    if not marks:
        marks = {"," if delimiter == ";" and any("," in cell for cell in cells) else ""}
    return [_column([_decimal(row.line, row.cells[i], marks) for row in rows]) for i in indices]


def _own_mark(cell: str) -> str:
    """The decimal mark that a cell shows by itself, if any."""
    last = max(cell.rfind("."), cell.rfind(","))
    return cell[last] if last >= 0 and cell.count(cell[last]) == 1 else ""


def _decimal(line: int, cell: str, marks: set[str]) -> Decimal:
    mark = _own_mark(cell)
    if _EITHER.fullmatch(cell):
        if len(marks) > 1 or (marks == {""} and mark == ","):
            raise row_error(
                line,
                f"{cell!r} may be a fraction or a number in thousands. "
                "Write all numbers with a decimal point, and without grouping.",
            )
        mark = next(iter(marks)) or "."
    digits = "".join("." if c == mark else "" if c in ".,' " else c for c in cell.lower())
    try:
        number = Decimal(digits.replace("d", "e"))
        if abs(number.adjusted()) < 300:
            return number
        if number.adjusted() < 0 or not number:
            return Decimal(0)
    except InvalidOperation:
        pass
    raise row_error(line, f"{cell!r} is too large a number. Correct it.")


def _column(numbers: Sequence[Decimal]) -> Column:
    """Programs round to so many decimals or so many digits, and may drop trailing zeros."""
    nonzero = [number for number in numbers if number] or [Decimal(0)]
    finest = min(int(number.as_tuple().exponent) for number in nonzero)
    digits = max(len(number.as_tuple().digits) for number in nonzero)
    places = [max(finest, n.adjusted() - digits + 1) if n else finest for n in numbers]
    return Column(np.array(numbers, dtype=float), 0.5 * 10.0 ** np.array(places, dtype=float))
