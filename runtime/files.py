"""Write results safely: folders that are tested first, and files that are replaced whole."""

import contextlib
import csv
import io
import os
import re
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lorentz_gym.runtime.errors import InputError

PATIENCE = 3.0  # seconds to wait for a locked file
_RETRY_SECONDS = 0.05


def writable_folder(folder: Path) -> Path:
    """Create `folder` and prove that it takes a file, or raise OSError."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder):
        return folder


def output_folder(path: str | os.PathLike[str]) -> Path:
    """A folder for results. It is tested now, so that no long work is lost to it later."""
    try:
        return writable_folder(Path(path))
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {path}: {error.strerror}. Choose another."
        ) from None


def write_atomically(path: Path, data: bytes, patience: float | None = None) -> None:
    """After a crash at any moment `path` holds either its old contents or all of `data`.

    Windows cannot replace a file that any program has open. Most soon let go, so this tries for
    a few seconds, or for `patience`, before it raises a PermissionError that says what to do.
    """
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path, time.monotonic() + (PATIENCE if patience is None else patience))
    finally:
        draft.unlink(missing_ok=True)


def _replace(draft: Path, path: Path, deadline: float) -> None:
    while True:
        try:
            draft.replace(path)
            return
        except PermissionError as error:
            if time.monotonic() >= deadline:
                raise PermissionError(
                    f"Cannot replace {path}, which may be open in another program. "
                    "Close it there, and try again."
                ) from error
            time.sleep(_RETRY_SECONDS)


def write_or_set_aside(path: Path, data: bytes) -> Path:
    """Write `path`, or if that is locked a file beside it, with a warning. Returns which."""
    aside = path.with_suffix(f".new{path.suffix}")
    try:
        write_atomically(path, data, patience=2 * _RETRY_SECONDS)
    except PermissionError:
        write_atomically(aside, data)
        warnings.warn(
            f"{path} is locked, perhaps by a spreadsheet. Its new contents are in {aside.name}.",
            stacklevel=2,
        )
        return aside
    with contextlib.suppress(OSError):  # what was set aside earlier is now out of date
        aside.unlink()
    return path


def spreadsheet_text(value: object) -> object:
    """A cell for a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> Path:
    """Rows that share their keys, with any text kept from running in a spreadsheet.

    Returns the file that holds them, which is another than `path` if that is locked.
    """
    safe = [{key: spreadsheet_text(value) for key, value in row.items()} for row in rows]
    writer = csv.DictWriter(text := io.StringIO(), list(safe[0]), lineterminator="\r\n")
    writer.writeheader()
    writer.writerows(safe)
    return write_or_set_aside(path, text.getvalue().encode())


def folder_name(*parts: str) -> str:
    """The parts joined by dashes, with only the characters that are harmless in a path."""
    return "-".join(
        re.sub(r"[^\w=.+-]+", "_", part).strip("._-")[:100] or "_" for part in parts if part
    )
