"""The folder for what is costly to compute."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path

import platformdirs

from lorentz_gym.runtime.files import writable_folder


def cache_folder(kind: str) -> Path:
    """A writable folder: the user's cache if there is one, else one that lasts for this process."""
    try:
        root = os.environ.get("LORENTZ_GYM_CACHE") or platformdirs.user_cache_dir("lorentz-gym")
        if not root.startswith("~"):  # an unexpanded ~ means that there is no home folder
            return writable_folder(Path(root).absolute() / kind)
    except (OSError, RuntimeError, KeyError):
        pass
    return writable_folder(_temporary_root() / kind)


@functools.cache
def _temporary_root() -> Path:
    root, owner = tempfile.mkdtemp(prefix="lorentz-gym-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # a forked worker inherits this hook
            shutil.rmtree(root, ignore_errors=True)

    return Path(root)
