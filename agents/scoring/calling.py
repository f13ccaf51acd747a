"""Call a user's policy in the way that it expects to be called."""

import contextlib
import functools
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from lorentz_gym.agents.scoring.libraries import derives, is_module, is_tensor
from lorentz_gym.runtime.errors import InputError

_EMPTY = inspect.Parameter.empty
_STATE_NAME = re.compile(r"h[0xc]?|\w*(state|hidden|memory|carry|rnn|lstm|gru)\w*")
_OFFERED = ("state", "episode_start", "deterministic")


def owner_of(policy: Any) -> Any:
    """The object behind a bound method such as `model.predict`, or else the policy itself."""
    while isinstance(policy, functools.partial):
        policy = policy.func
    return policy.__self__ if inspect.ismethod(policy) else policy


def function_of(policy: Any) -> Any:
    """What is called for an action."""
    function = getattr(policy, "predict", policy)
    if isinstance(policy, type):
        raise InputError(f"The policy is the class {policy.__name__}. Give an instance of it.")
    if not callable(function):
        raise InputError(
            f"The policy {policy!r:.200} is not a function, and has no predict method. "
            "Give a function from an observation to an action."
        )
    return function


@contextlib.contextmanager
def evaluation_mode(policy: Any) -> Iterator[None]:
    """Within this, a torch module's dropout and batch statistics are switched off."""
    owner = owner_of(policy)
    parts = [owner] if is_module(owner) else getattr(owner, "__dict__", {}).values()
    modes = [(m, m.training) for part in parts if is_module(part) for m in part.modules()]
    for module, _ in modes:
        module.training = False
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


@dataclass(frozen=True)
class Convention:
    """A way to call a policy."""

    batch: bool  # whether observations and actions have a first axis of length 1
    tensors: bool  # whether it takes torch's tensors in place of arrays
    fill_kwargs: bool  # whether its **kwargs receive Stable-Baselines3's keywords


def conventions_for(policy: Any) -> list[Convention]:
    """The ways to try, the likeliest first."""
    function = function_of(policy)
    inner = function.func if isinstance(function, functools.partial) else function
    predicts = function is not policy or getattr(inner, "__name__", "") == "predict"
    torch_first = is_module(owner_of(policy)) and not predicts
    tensors = [torch_first, not torch_first] if "torch" in sys.modules else [False]
    batch_first = predicts or torch_first
    has_kwargs = any(p.kind is p.VAR_KEYWORD for p in _parameters(function))
    return [
        Convention(batch, tensor, fill)
        for fill in ([True, False] if has_kwargs and not is_module(function) else [False])
        for tensor in tensors
        for batch in (batch_first, not batch_first)
    ]


def _parameters(function: Any) -> list[inspect.Parameter]:
    """Those after the observation."""
    try:
        signature = inspect.signature(function.forward if is_module(function) else function)
    except (TypeError, ValueError):
        return []
    parameters = list(signature.parameters.values())
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    return [parameter for parameter in parameters[1:] if parameter.name not in fixed]


class Actor:
    """One episode of a policy: a function from observation to action, with its state."""

    def __init__(
        self, policy: Any, convention: Convention, deterministic: bool, space: gymnasium.Space[Any]
    ) -> None:
        self._function, self._owner = function_of(policy), owner_of(policy)
        self._convention, self._deterministic, self._space = convention, deterministic, space
        parameters = _parameters(self._function)
        names = {parameter.name for parameter in parameters}
        if convention.fill_kwargs:
            names |= set(_OFFERED) - set(getattr(self._function, "keywords", ()))
        self._names = names & set(_OFFERED)
        self._state_name = "state" if "state" in names else _state_parameter(parameters)
        defaults = {parameter.name: parameter.default for parameter in parameters}
        # Until the policy returns a state, a default of its own stays in force.
        self._has_state = defaults.get(self._state_name or "", _EMPTY) is _EMPTY
        self._state: Any = None
        self._first = True
        _reset(self._owner)

    def __call__(self, observation: Any) -> Any:
        batch, first = self._convention.batch, self._first
        offered = {
            "episode_start": np.array([first]) if batch else np.bool_(first),
            "deterministic": self._deterministic,
        }
        keywords = {name: value for name, value in offered.items() if name in self._names}
        if self._state_name and self._has_state:
            keywords[self._state_name] = self._state
        self._first = False
        observation = each_array(observation, self._prepared)
        with (
            sys.modules["torch"].no_grad() if self._convention.tensors else contextlib.nullcontext()
        ):
            result = self._function(observation, **keywords)
        return self._checked(self._action_in(result))

    def _prepared(self, array: Any) -> Any:
        array = np.array(array)[None] if self._convention.batch else np.array(array)
        if not self._convention.tensors:
            return array
        tensor = sys.modules["torch"].from_numpy(array)
        weight = next(self._owner.parameters(), None) if is_module(self._owner) else None
        return tensor if weight is None else tensor.to(weight)

    def _action_in(self, result: Any) -> Any:
        if isinstance(result, tuple) and not self._is_action(result):
            if len(result) != 2 or (result[1] is not None and not self._may_return_state()):
                raise InputError(
                    f"it returns {len(result)} things. Return the action alone, or the action and "
                    "a state that comes back as a second argument called `state`"
                )
            result, self._state = result
            self._has_state = self._has_state or self._state is not None
        if type(result).__module__.startswith("torch") and derives(result, "torch", "Distribution"):
            result = result.mode if self._deterministic else result.sample()
        return result.detach().cpu().numpy() if is_tensor(result) else result

    def _is_action(self, result: tuple[Any, ...]) -> bool:
        """A tuple of numbers is an action, as in `return cos(t), sin(t)`."""
        numbers = (x is not None and (np.isscalar(x) or getattr(x, "ndim", 1) == 0) for x in result)
        return (len(result),) == self._space.shape and all(numbers)

    def _may_return_state(self) -> bool:
        return bool(self._state_name) or getattr(self._function, "__name__", "") == "predict"

    def _checked(self, action: Any) -> Any:
        shape = self._space.shape
        if shape is None:  # a wrapper's own kind of action
            return action
        array = np.asarray(action)
        fits = array.shape == (1, *shape) or (
            not self._convention.batch
            and (array.shape == shape or array.size == np.prod(shape) == 1)
        )
        if not fits or array.dtype.kind not in "fiub":
            raise InputError(
                f"the action has shape {array.shape} and type {array.dtype}, and must be numbers "
                f"of shape {shape}"
            )
        return array.reshape(shape)[()]


def _state_parameter(parameters: list[inspect.Parameter]) -> str | None:
    """The name of the second argument, as in `forward(x, hidden=None)`, if it names a state."""
    for parameter in parameters[:1]:
        named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        unset = parameter.default is None or parameter.default is parameter.empty
        if named and unset and _STATE_NAME.fullmatch(parameter.name):
            return parameter.name
    return None


def _reset(owner: Any) -> None:
    """Call the policy's `reset()`, if it has one that needs no arguments."""
    reset: Any = getattr(owner, "reset", None)
    try:
        inspect.signature(reset).bind()
    except (TypeError, ValueError):
        return
    reset()


def each_array(observation: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(observation, dict):
        return {key: each_array(part, change) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(each_array(part, change) for part in observation)
    return change(observation)
