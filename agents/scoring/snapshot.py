"""Copy a policy with its memory, so that every episode can begin with the policy as it was given.

`copy.deepcopy` will not do: it leaves out closures and global variables, where a function keeps
its memory, and it copies random generators, which would give every episode the same noise. The
pickles made here never leave the process.
"""

import collections
import contextlib
import functools
import io
import pickle
import sys
import types
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from lorentz_gym.agents.scoring.libraries import derives, is_library, is_module, is_sb3, is_tensor

_LARGEST = 2**20  # bytes of an array that is taken for memory, and not for weights or data
_PLAIN = (
    *(type(None), bool, int, float, str, bytes, tuple, list, dict, set, frozenset),
    *(collections.deque, collections.OrderedDict, collections.defaultdict, collections.Counter),
    *(types.CellType, types.MethodType, types.SimpleNamespace, functools.partial),
)
_ENVIRONMENTS = (gymnasium.Env, gymnasium.vector.VectorEnv)


class Snapshot:
    """A policy at one moment.

    Attributes:
        shared: What the policy refers to that is not copied: classes, weights, random generators,
            environments, and the objects of libraries, by their ids.
    """

    def __init__(self, policy: Any) -> None:
        self._policy, self._data = policy, io.BytesIO()
        pickler = _Pickler(self._data)
        self.shared, self._arrays = pickler.shared, pickler.arrays
        try:
            pickler.dump(policy)
            self._copyable = True
            self.fresh()
        except Exception:  # the user's own __getstate__ can raise anything
            self._copyable = False
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)

    @property
    def models(self) -> list[Any]:
        """The algorithms of Stable-Baselines3 that the policy is, or refers to."""
        return [thing for thing in self.shared.values() if is_sb3(thing, "BaseAlgorithm")]

    def fresh(self) -> Any:
        """A copy of the policy as it was. One that cannot be copied is returned as it is now."""
        if not self._copyable:
            return self._policy
        arrays = {key: _copied(array) for key, array in self._arrays.items()}
        return _Unpickler(self._data.getvalue(), self.shared | arrays).load()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: dict[int, Any] = {}
        self.arrays: dict[int, Any] = {}
        self.registered: list[types.ModuleType] = []
        self._originals: list[Any] = []  # kept alive, so that no id is used twice

    def persistent_id(self, thing: Any) -> int | None:
        if _is_small_array(thing):
            self._originals.append(thing)
            self.arrays[id(thing)] = _copied(thing)
        elif not _may_be_memory(thing):
            self.shared[id(thing)] = thing
        else:
            if isinstance(thing, types.FunctionType) and not is_library(thing.__module__):
                self._include_globals(thing.__module__)
            return None
        return id(thing)

    def _include_globals(self, name: str) -> None:
        if name in sys.modules and name not in cloudpickle.list_registry_pickle_by_value():
            with contextlib.suppress(ValueError):  # a module under another name than its own
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self.registered.append(sys.modules[name])


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, objects: dict[int, Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._objects = objects

    def persistent_load(self, key: int) -> Any:
        return self._objects[key]


def _is_small_array(thing: Any) -> bool:
    is_array = isinstance(thing, np.ndarray) or is_tensor(thing)
    return is_array and not derives(thing, "torch", "Parameter") and thing.nbytes <= _LARGEST


def _copied(array: Any) -> Any:
    return array.detach().clone() if is_tensor(array) else array.copy()


def _may_be_memory(thing: Any) -> bool:
    kind = type(thing)
    if kind in _PLAIN:
        return True
    if isinstance(thing, types.FunctionType):
        return not is_library(thing.__module__) or "<locals>" in thing.__qualname__
    if isinstance(thing, types.BuiltinMethodType | types.MethodWrapperType):
        return _may_be_memory(thing.__self__) and thing.__self__ is not None
    if kind.__module__ == "itertools" or (
        kind.__module__ == "builtins" and "iterator" in str(kind)
    ):
        return True
    if isinstance(thing, (type, types.ModuleType, *_ENVIRONMENTS)):
        return False
    if any(is_sb3(thing, name) for name in ("BaseAlgorithm", "BaseModel", "VecEnv")):
        return False
    if is_module(thing):
        return not derives(thing, "torch", "ScriptModule")
    return not is_library(kind.__module__)
