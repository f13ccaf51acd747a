"""The folder for what is costly to compute, and safe ways to write files."""

import atexit
import functools
import os
import shutil
import tempfile
import uuid
from pathlib import Path

import platformdirs

from lorentz_gym.physics.errors import InputError


def cache_folder(kind: str) -> Path:
    """A writable folder: the user's cache if there is one, else one that lasts for this process."""
    try:
        root = os.environ.get("LORENTZ_GYM_CACHE") or platformdirs.user_cache_dir("lorentz-gym")
        if not root.startswith("~"):  # an unexpanded ~ means that there is no home folder
            return writable_folder(Path(root).absolute() / kind)
    except (OSError, RuntimeError, KeyError):
        pass
    return writable_folder(_temporary_root() / kind)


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


@functools.cache
def _temporary_root() -> Path:
    root, owner = tempfile.mkdtemp(prefix="lorentz-gym-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # a forked worker inherits this hook
            shutil.rmtree(root, ignore_errors=True)

    return Path(root)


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
