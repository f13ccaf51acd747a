"""Write results safely: folders that are tested first, and files that are replaced whole."""

import csv
import io
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lorentz_gym.runtime.errors import InputError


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


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment `path` holds either its old contents or all of `data`."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def spreadsheet_text(value: object) -> object:
    """A cell for a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Rows that share their keys, with any text kept from running in a spreadsheet."""
    safe = [{key: spreadsheet_text(value) for key, value in row.items()} for row in rows]
    writer = csv.DictWriter(text := io.StringIO(), list(safe[0]), lineterminator="\r\n")
    writer.writeheader()
    writer.writerows(safe)
    write_atomically(path, text.getvalue().encode())


def folder_name(*parts: str) -> str:
    return "-".join(
        re.sub(r"[^\w=.+-]+", "_", part).strip("._-")[:100] or "_" for part in parts if part
    )
