"""Read the wrappers that a policy was trained under, and put copies of them on a new environment.

Wrappers come in three kinds: Gymnasium's for one environment, Gymnasium's for a batch, and
Stable-Baselines3's. A stack may hold all three, in that order from the inside.
"""

import copy
import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from lorentz_gym.agents.scoring.calling import each_array
from lorentz_gym.agents.scoring.libraries import derives, is_library, is_sb3
from lorentz_gym.envs.base import BaseEnv
from lorentz_gym.envs.keywords import Keywords
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.errors import InputError

# These keep records or end episodes. They change neither what a policy sees nor what it does.
_BYSTANDERS = frozenset(
    """Monitor VecMonitor RecordEpisodeStatistics RecordVideo VecVideoRecorder RenderCollection
    HumanRendering TimeLimit Autoreset OrderEnforcing PassiveEnvChecker VecCheckNan SB3VecEnv
    SettledValue VectorSettledValue""".split()  # noqa: SIM905
)

# These change only the reward, or repeat what the environment does by itself.
_HARMLESS = frozenset(
    """RewardWrapper VectorRewardWrapper NormalizeReward TransformReward ClipReward
    ClipAction""".split()  # noqa: SIM905
)


class _Kind(enum.IntEnum):
    SINGLE, VECTOR, SB3 = range(3)


def _kind(thing: object) -> _Kind | None:
    if isinstance(thing, gymnasium.Env):
        return _Kind.SINGLE
    return (
        _Kind.VECTOR
        if isinstance(thing, VectorEnv)
        else _Kind.SB3
        if is_sb3(thing, "VecEnv")
        else None
    )


def is_environment(thing: object) -> bool:
    return _kind(thing) is not None


def _link(layer: Any) -> str | None:
    """The name of the attribute that holds what `layer` wraps."""
    if isinstance(layer, gymnasium.Wrapper | VectorWrapper):
        return "env"
    if derives(layer, "lorentz_gym", "SB3VecEnv"):
        return "envs"
    return "venv" if is_sb3(layer, "VecEnvWrapper") else None


def _is_list_of_envs(layer: Any) -> bool:
    return isinstance(layer, SyncVectorEnv) or is_sb3(layer, "DummyVecEnv")


def _peeled(env: Any) -> list[Any]:
    """`env` and all that it wraps, innermost first. Of several environments, the first is taken."""
    if _is_list_of_envs(env):
        return [*_peeled(env.envs[0]), env]
    link = _link(env)
    return [env] if link is None else [*_peeled(getattr(env, link)), env]


@dataclass(frozen=True)
class Stack:
    """What can be read from an environment that was trained on.

    Attributes:
        wrappers: Those that matter, innermost first.
        keywords: The keywords of our environment at its core, if that is known.
        base_system: That environment's base system.
        systems: The systems of all its members.
        hidden: What is known to be there and cannot be copied, in words.
        closed: Whether its inner part was in processes that have ended.
    """

    wrappers: list[Any]
    keywords: Keywords | None = None
    base_system: System | None = None
    systems: list[System] = field(default_factory=list)
    hidden: str = ""
    closed: bool = False


def read_stack(env: Any) -> Stack:
    core, *outer = _peeled(env)
    wrappers = [layer for layer in outer if _link(layer) and not _is_bystander(layer)]
    if isinstance(core, BaseEnv):
        members = next((layer.envs for layer in outer if _is_list_of_envs(layer)), [core])
        systems = [system for one in members for system in one.unwrapped.standing_systems]
        return Stack(wrappers, core.keywords, core.base_system, systems)
    if core is None:  # a VecNormalize that was unpickled by itself
        return Stack(wrappers)
    if not (isinstance(core, AsyncVectorEnv) or is_sb3(core, "SubprocVecEnv")):
        return Stack(wrappers, hidden=f"{type(core).__name__}, which is no wrapper around ours")
    if core.closed:
        return Stack(wrappers, closed=True)
    # Only text and our own data are asked for: a reply that cannot be pickled kills the worker.
    call = core.call if isinstance(core, AsyncVectorEnv) else core.env_method
    names = re.findall(r"<(\w+)", call("__str__")[0].partition("<LorentzEnv")[0])
    hidden = ", ".join(wrappers_that_matter(names))
    hidden = hidden and f"{hidden} in other processes"
    if "<LorentzEnv" not in call("__str__")[0]:
        return Stack(wrappers, hidden=hidden or "an environment that is not ours")
    keywords, base_system = (core.get_attr(name)[0] for name in ("keywords", "base_system"))
    systems = [system for own in core.get_attr("standing_systems") for system in own]
    return Stack(wrappers, keywords, base_system, systems, hidden)


def _is_bystander(layer: Any) -> bool:
    kind = type(layer)
    ours = kind.__module__.startswith("lorentz_gym.")  # ours change at most the reward
    return ours or (kind.__name__ in _BYSTANDERS and is_library(kind.__module__))


def changes_only_rewards(wrapper: Any) -> bool:
    if is_sb3(wrapper, "VecNormalize"):
        return not wrapper.norm_obs
    return any(derives(wrapper, "gymnasium", name) for name in _HARMLESS)


def wrappers_that_matter(names: Sequence[str]) -> list[str]:
    """Those of some wrappers' class names that may change what a policy sees or does."""
    return [name for name in names if name not in _BYSTANDERS | _HARMLESS]


class WrappedEnv:
    """One environment inside wrappers of any kinds, with one way to reset and step it.

    Args:
        env: The environment.
        wrappers: Innermost first. Each is a wrapper to copy, or a function that makes one.
    """

    def __init__(self, env: gymnasium.Env[Any, Any], wrappers: Sequence[Any]) -> None:
        self._top: Any = env
        sizes = (w.num_envs for w in wrappers if _kind(w) in (_Kind.VECTOR, _Kind.SB3))
        self._count: int = next(sizes, 1)
        self._copies: dict[int, Any] = {}  # of what wrappers refer to, for deepcopy
        for wrapper in wrappers:
            self._top = self._copied(wrapper) if is_environment(wrapper) else self._made(wrapper)
        core, *self.layers = _peeled(self._top)
        if isinstance(core, _Repeated):
            core, *inner = _peeled(core.single)
            self.layers[:0] = inner
        if core is not env:
            raise InputError(
                f"The wrappers gave {self._top}, which does not wrap the environment that they "
                "were given. Give functions like `lambda env: Wrapper(env)`."
            )
        for layer in self.layers:
            _freeze(layer)
        self._kind = _kind(self._top)
        prefix = "single_" if self._kind is _Kind.VECTOR else ""
        self.observation_space = getattr(self._top, f"{prefix}observation_space")
        self.action_space = getattr(self._top, f"{prefix}action_space")

    def _as_kind(self, kind: int) -> Any:
        top = self._top
        if _kind(top) is _Kind.SINGLE and kind > _Kind.SINGLE:
            top = _Repeated(top, self._count)
        if _kind(top) is _Kind.VECTOR and kind > _Kind.VECTOR:
            from lorentz_gym.envs.sb3 import SB3VecEnv  # imports torch

            top.metadata["autoreset_mode"] = AutoresetMode.SAME_STEP
            top = SB3VecEnv(top)
        return top

    def _copied(self, wrapper: Any) -> Any:
        link = _link(wrapper) or ""
        kind = _Kind.VECTOR if link == "envs" else _kind(wrapper) or _Kind.SINGLE
        if _kind(inner := self._as_kind(kind)) is not kind:
            raise InputError(f"{type(wrapper).__name__} cannot wrap a batch. Put it earlier.")
        new = self._copies[id(wrapper)] = object.__new__(type(wrapper))
        old = getattr(wrapper, link)
        for layer in [] if old is None else _peeled(old):
            self._copies.setdefault(
                id(layer), self._top.unwrapped if isinstance(layer, BaseEnv) else inner
            )
        try:
            for name, value in vars(wrapper).items():
                kept = name in ("class_attributes", "_cached_spec", link)
                vars(new)[name] = value if kept else copy.deepcopy(value, self._copies)
        except Exception as error:  # a user's wrapper can hold anything
            raise InputError(
                f"The wrapper {type(wrapper).__name__} cannot be copied ({error}). Give `wrappers` "
                "a function that makes it anew, or leave it out if it only keeps records."
            ) from error
        new.set_venv(inner) if old is None else setattr(new, link, inner)
        return new

    def _made(self, make: Any) -> Any:
        """A function does not say which kind it wraps, so each is tried."""
        if not callable(make):
            raise InputError(
                f"The wrapper {make!r} is neither a function nor an environment. Give the wrapped "
                "environment that you trained on, or functions like `lambda env: Wrapper(env)`."
            )
        failures = []
        for kind in range(_kind(self._top) or 0, len(_Kind)):
            try:
                made = make(self._as_kind(kind))
            except (AttributeError, TypeError, AssertionError) as failure:
                failures.append(failure)
                continue
            inner = [layer for layer in _peeled(made)[:-1] if layer is not None]
            if is_sb3(made, "VecEnvWrapper") and not is_sb3(inner[-1], "VecEnv"):
                failures.append(TypeError("It needs a VecEnv"))
                continue
            if not is_environment(made):
                raise InputError(f"The wrapper {make!r} returned {made!r}. Return the wrapped env.")
            return made
        raise InputError(f"The wrapper {make!r} failed: {failures[0]!r}.") from failures[0]

    def reset(self, seed: int) -> Any:
        if self._kind is _Kind.SB3:
            self._top.seed(seed)
            return _first(self._top.reset())
        observation = self._top.reset(seed=seed)[0]
        return observation if self._kind is _Kind.SINGLE else _first(observation)

    def step(self, action: Any) -> Any:
        if self._kind is _Kind.SINGLE:
            return self._top.step(action)[0]
        return _first(self._top.step(_repeated(action, self._count))[0])


def _freeze(layer: Any) -> None:
    """Stop a normaliser's statistics where training left them, and a time limit altogether."""
    statistics: Any = vars(layer).get("obs_rms")
    if is_sb3(layer, "VecNormalize"):
        layer.training = False
    elif hasattr(type(layer), "update_running_mean"):
        layer.update_running_mean = False
    elif isinstance(layer, gymnasium.wrappers.TimeLimit):
        layer._max_episode_steps = np.inf  # type: ignore[assignment]
    if hasattr(statistics, "mean") and not np.any(statistics.mean) and np.all(statistics.var == 1):
        raise InputError(
            f"This {type(layer).__name__} is new, and has none of the statistics that the policy "
            "was trained with. Give `wrappers` the wrapped environment that you trained on."
        )


class _Repeated(VectorEnv[Any, Any, Any]):
    """One environment shown as a batch of equal ones, for wrappers that were sized for a batch."""

    def __init__(self, single: gymnasium.Env[Any, Any], count: int) -> None:
        self.single, self.num_envs = single, count
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # any holds: it never ends
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, count)
        self.action_space = batch_space(single.action_space, count)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return (self.single.get_wrapper_attr(name),) * self.num_envs

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        seed = seed[0] if isinstance(seed, list) else seed
        return _repeated(self.single.reset(seed=seed, options=options), self.num_envs)

    def step(self, actions: Any) -> Any:
        observation, reward, _, _, info = self.single.step(_first(actions))
        return _repeated((observation, reward, False, False, info), self.num_envs)


def _repeated(value: Any, count: int) -> Any:
    return each_array(value, lambda array: np.asarray(array)[None].repeat(count, 0))


def _first(batch: Any) -> Any:
    return each_array(batch, lambda array: array[0])
