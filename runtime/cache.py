"""The folder for what is costly to compute.

It holds machine code that is executed, and the optima that scores are divided by. A checksum shows
damage but not forgery, so a folder or an entry that another user can write is never read.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import platformdirs

from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.files import writable_folder, write_atomically

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder(kind: str) -> Path:
    """A folder that only this user can write: in the cache, or else one for this process alone."""
    with contextlib.suppress(OSError, RuntimeError, KeyError):
        stated = os.environ.get("LORENTZ_GYM_CACHE") or platformdirs.user_cache_dir("lorentz-gym")
        root = Path(stated).expanduser().absolute()  # raises if there is no home folder
        if _is_private(root, sticky_suffices=True) and _is_private(root / kind):
            return writable_folder(root / kind)
    return writable_folder(_temporary_root() / kind)


def read_entry(kind: str, key: str) -> bytes | None:
    """What `write_entry` stored, unless it is missing, damaged or open to other users."""
    try:
        with (cache_folder(kind) / key).open("rb") as file:
            if _others_can_write(os.fstat(file.fileno())):
                return None
            checksum, data = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    return data if checksum == _checksum(key, data) else None


def write_entry(kind: str, key: str, data: bytes) -> None:
    """Store `data` under the file name `key`, if possible: a full disk must not cost a result."""
    with contextlib.suppress(OSError):
        write_atomically(path := cache_folder(kind) / key, _checksum(key, data) + data)
        path.chmod(0o600)


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + b"\0" + data).digest()


def _is_private(folder: Path, sticky_suffices: bool = False) -> bool:
    """Makes a missing folder. In a sticky one, like /tmp, others cannot replace what is ours."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    is_sticky = sticky_suffices and bool(status.st_mode & stat.S_ISVTX)
    if _belongs_to_another(status) or (_others_can_write(status) and not is_sticky):
        _warn_once(folder)
        return False
    return True


def _belongs_to_another(status: os.stat_result) -> bool:
    return sys.platform != "win32" and status.st_uid not in (os.geteuid(), 0)


def _others_can_write(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # its access lists do not show in a file's mode
        return False
    if _belongs_to_another(status) or status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_own_group(status.st_gid)


def _is_own_group(group_id: int) -> bool:
    """Many systems give each user a group of the same name, and let it write every new file."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(group_id)
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


@functools.cache
def _warn_once(folder: Path) -> None:
    warnings.warn(
        f"The cache folder {folder} is not used, because other users can write to it and it holds "
        "code that is executed. So every process compiles and solves anew. Set LORENTZ_GYM_CACHE "
        "to a new folder of your own.",
        stacklevel=2,
    )


@functools.cache
def _temporary_root() -> Path:
    root, owner = tempfile.mkdtemp(prefix="lorentz-gym-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # a forked worker inherits this hook
            shutil.rmtree(root, ignore_errors=True)

    return Path(root)


def cached_arrays(kind: str, key: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """The stored arrays of this name, or else computed ones, which are then stored."""
    import safetensors.numpy

    if (stored := read_entry(kind, key)) is not None:
        return safetensors.numpy.load(stored)
    arrays = {name: array.copy(order="C") for name, array in compute().items()}
    write_entry(kind, key, safetensors.numpy.save(arrays))
    return arrays
