"""Recognise other libraries' objects, without the seconds that importing the libraries takes."""

import functools
import sys
import sysconfig
from pathlib import Path

# Libraries wherever they lie, as when they are installed from a clone.
_KNOWN = ("lorentz_gym", "gymnasium", "stable_baselines3", "sb3_contrib", "torch", "numpy")


def derives(thing: object, package: str, name: str) -> bool:
    """Whether `thing` is an instance of the class `name` of `package`."""
    return any(
        cls.__name__ == name and cls.__module__.partition(".")[0] == package
        for cls in type(thing).__mro__
    )


def is_sb3(thing: object, name: str) -> bool:
    return derives(thing, "stable_baselines3", name)


def is_module(thing: object) -> bool:
    return derives(thing, "torch", "Module")


def is_tensor(thing: object) -> bool:
    return isinstance(thing, getattr(sys.modules.get("torch"), "Tensor", ()))


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether the named module is installed code, and not the user's own."""
    package = (module or "").partition(".")[0]
    if package in (*_KNOWN, *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if file is None or module == "__main__":
        return False
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(installed) or path.is_relative_to(sysconfig.get_path("stdlib"))
