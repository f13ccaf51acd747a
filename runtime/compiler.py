"""Compile kernel source with numba, through a checksummed cache that processes can share.

numba's own cache sits beside the source file, which fails for a read-only install, and it trusts
what it finds there. So each source gets a private folder, which is published by one rename.
"""

import contextlib
import functools
import hashlib
import importlib.util
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding
import numba

from lorentz_gym.runtime.cache import cache_folder

# NaN and infinity keep their meaning, so that a diverged ensemble is noticed.
_FAST_MATH = {"contract", "nsz", "arcp"}
_FLAGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# What kernels import. It is compiled into them, so it belongs in their key.
_INCLUDED = (Path(__file__), *sorted(Path(__file__).parents[1].glob("physics/**/vector_*.py")))
_LOCK = threading.RLock()

# Helpers allocate nothing, so they can do without numba's reference counting.
_HELPER = {"no_cpython_wrapper": True, "_nrt": False, **_FLAGS}
inlined = numba.njit(fastmath=_FAST_MATH, forceinline=True, **_HELPER)
# Reordering lets sums vectorise. Elsewhere it would undo the care taken over rounding.
summing = numba.njit(fastmath=_FAST_MATH | {"reassoc"}, **_HELPER)


def entry_point(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Decorator for the functions that Python calls in a source given to `compile_source`."""
    return numba.njit(signature, cache=True, fastmath=_FAST_MATH, **_FLAGS)


@functools.cache
def compile_file(path: Path) -> ModuleType:
    """`compile_source` for one of the package's own files."""
    return compile_source(path.read_text(encoding="utf-8"))


@functools.lru_cache(maxsize=128)
def compile_source(source: str) -> ModuleType:
    """The module that `source` defines, with its entry points compiled."""
    name = "lorentz_gym_kernel_" + hashlib.sha256((_toolchain() + source).encode()).hexdigest()[:24]
    folder = cache_folder("kernels") / name
    with _LOCK:
        # Whatever is wrong with a cached copy, compiling again puts it right.
        with contextlib.suppress(Exception):
            if (folder / "checksum").read_text() == _checksum(folder):
                return _import(name, folder)
        return _build(name, source, folder)


@functools.cache
def _toolchain() -> str:
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features()
    included = [path.read_bytes() for path in _INCLUDED]
    return repr((sys.version, numba.__version__, processor[0], processor[1].flatten(), included))


def _checksum(folder: Path) -> str:
    files = sorted(path for pattern in ("*.py", "*.nb?") for path in folder.rglob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _import(name: str, folder: Path) -> ModuleType:
    path = folder / "kernel.py"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(importlib.util.decode_source(path.read_bytes()), path, "exec"), module.__dict__)
    return module


def _build(name: str, source: str, folder: Path) -> ModuleType:
    draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
    try:
        (draft / "kernel.py").write_text(source, encoding="utf-8")
        module = _import(name, draft)
        (draft / "checksum").write_text(_checksum(draft))
        with contextlib.suppress(OSError):  # another process may publish the same kernel first
            shutil.rmtree(folder, ignore_errors=True)
            draft.rename(folder)
        return module
    finally:
        shutil.rmtree(draft, ignore_errors=True)
