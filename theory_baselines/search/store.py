"""Results kept on disk: the cache, and the best-known solutions that ship with the package."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lorentz_gym.physics.system import System
from lorentz_gym.runtime.cache import cache_folder
from lorentz_gym.runtime.files import write_atomically

# Raise this with any change to what the solvers or the density back end return.
SOLVER_VERSION = 1
KNOWN_FOLDER = Path(__file__).parent / "known"
Record = dict[str, Any]


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def cached(system: System, kind: str, compute: Callable[[], Record]) -> Record:
    """The stored record of this kind, or else a computed one, which is then stored."""
    path = cache_folder("theory") / f"{system.fingerprint}-{kind}-v{SOLVER_VERSION}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):  # a damaged entry is computed again
        digest, record = json.loads(path.read_bytes())
        if digest == _digest(record):
            return record
    record = compute()
    with contextlib.suppress(OSError):  # a full disk must not cost the result
        write_atomically(path, json.dumps([_digest(record), record]).encode())
    return record


def known(system: System) -> Record:
    """The shipped curves and protocols for exactly this system. They hold no values."""
    for path in KNOWN_FOLDER.glob("*.json"):
        record = json.loads(path.read_bytes())
        if record["fingerprint"] == system.fingerprint:
            return record
    return {}
