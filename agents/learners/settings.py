"""Learners' settings: the system's own scales, then settings.toml, then the user's."""

import dataclasses
import functools
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lorentz_gym.agents.learners.scales import (
    affordable_steps,
    from_scales,
    from_watching,
    gradient_backend,
)
from lorentz_gym.agents.scoring.conditions import FEW_PARTICLES
from lorentz_gym.envs.task import OBSERVATIONS
from lorentz_gym.physics.ensembles import BACKENDS, cheapest_backend
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.errors import InputError, require_choice, require_count, require_number


@dataclass(frozen=True)
class Settings:
    """docs/training.md explains each setting. The values are in settings.toml."""

    total_steps: int
    observation: str
    backend: str
    particles: int
    hidden: tuple[int, ...]

    @property
    def watches(self) -> bool:
        """Whether the policy sees so few particles that it can feed back on their fluctuations."""
        return _watches(self.backend, self.observation, self.particles)


def _watches(backend: str, observation: str, particles: int) -> bool:
    return backend == "particles" and observation == "moments" and particles < FEW_PARTICLES


@dataclass(frozen=True)
class RaceSettings(Settings):
    trial_share: float
    paces: tuple[float, ...]
    starts: int
    draws: int


@dataclass(frozen=True)
class ActorCriticSettings(RaceSettings):
    envs: int
    learning_rate: float
    gamma: float
    batch_size: int
    cycles: int
    critic: tuple[int, ...]
    reward_unit: float
    overshoot_cost: float
    energy_baseline: float
    first_size: float
    warm_up: float


@dataclass(frozen=True)
class PPOSettings(ActorCriticSettings):
    n_steps: int
    epochs: int
    gae_lambda: float
    log_std_init: float
    log_std_drop: float


@dataclass(frozen=True)
class SACSettings(ActorCriticSettings):
    n_steps: int
    gradient_steps: int
    buffer_size: int
    log_std_target: float
    tau: float


@dataclass(frozen=True)
class GradientSettings(RaceSettings):
    learning_rate: float
    horizon: int
    lookahead: int
    final_rate: float
    first_sizes: tuple[float, ...]


@dataclass(frozen=True)
class ESSettings(Settings):
    envs: int
    sigma: float
    cycles: int


AGENTS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "sac": SACSettings,
    "gradient": GradientSettings,
    "es": ESSettings,
}
_CHOICES = {"observation": OBSERVATIONS, "backend": BACKENDS}
_FRACTIONS = ("gamma", "gae_lambda", "tau", "trial_share")
_SIGNED = (
    "first_size",
    "warm_up",
    "overshoot_cost",
    "energy_baseline",
    "log_std_init",
    "log_std_drop",
    "log_std_target",
)
_MOST_ROLLOUT_STEPS = 10**7
_MOST_WIDTH = 4096
_LEAST = {"batch_size": 2, "horizon": 0, "lookahead": 0}
# What runs of release 0.1.0 lack. They had no race.
_RELEASED = {"trial_share": 0.0, "starts": 1, "paces": (1.0,)}
_MOST = {"envs": 65_536, "buffer_size": 10**8, "batch_size": 10**6, "starts": 1000, "draws": 4096}
_MOST |= {"n_steps": 10**5, "horizon": 10**5, "lookahead": 10**5}


def settings_for(
    agent: str, system: System, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """The settings of `agent` on `system`, with `overrides` on top.

    Whoever gives `particles` means to train on them, so that implies their back end.
    """
    require_choice("agent", agent, AGENTS)
    if system.controls.choices and agent in ("sac", "gradient"):
        raise InputError(
            f"The controls of {system.name} are switches, and {agent} needs continuous actions. "
            "Use ppo or es."
        )
    given, table = dict(overrides or {}), _table()[agent]
    if system.feedback.particles and given.get("backend") != "density":
        given.setdefault("particles", system.feedback.particles)
    if "particles" in given:
        given.setdefault("backend", "particles")
    elif "backend" not in given:
        given["backend"] = (gradient_backend if agent == "gradient" else cheapest_backend)(system)
    particles = require_count("particles", given.get("particles", FEW_PARTICLES))
    watches = _watches(given["backend"], given.get("observation", "moments"), particles)
    races = not system.controls.choices and 0 not in map(given.get, ("trial_share", "first_size"))
    kinds = {  # the sections of settings.toml
        "transitions": system.is_transition,
        "sampled": given["backend"] == "particles",
        "no-race": not races,
        "feedback": watches,
    }
    names = {field.name for field in dataclasses.fields(AGENTS[agent])}
    values = {name: v for name, v in (from_scales(system, races) | table).items() if name in names}
    for kind in filter(kinds.get, kinds):
        values |= table.get(kind, {})
    if watches and agent == "ppo":
        values |= from_watching(system, particles)
    settings = checked_settings(agent, values | given)
    if "total_steps" in given or watches or not isinstance(settings, RaceSettings):
        return settings
    steps = affordable_steps(
        system,
        usual=settings.total_steps,
        backend=settings.backend,
        particles=settings.particles,
        trial_share=settings.trial_share,
        by_gradient=agent == "gradient",
    )
    return dataclasses.replace(settings, total_steps=steps)


def checked_settings(agent: str, values: Mapping[str, Any]) -> Settings:
    """The settings of `agent` from a value for each, refusing any that is out of range."""
    require_choice("agent", agent, AGENTS)
    kinds = {field.name: field.type for field in dataclasses.fields(AGENTS[agent])}
    for name in values:
        require_choice(f"setting of {agent}:", name, kinds)
    values = {name: v for name, v in _RELEASED.items() if name in kinds} | dict(values)
    settings = AGENTS[agent](**{name: _checked(name, kinds[name], v) for name, v in values.items()})
    if isinstance(settings, PPOSettings):
        require_count(
            "envs × n_steps", settings.envs * settings.n_steps, _MOST_ROLLOUT_STEPS, least=2
        )
    return settings


@functools.cache
def _table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("settings.toml").read_text(encoding="utf-8"))


def _checked(name: str, kind: Any, value: Any) -> Any:
    if name in _CHOICES:
        require_choice(name, value, _CHOICES[name])
        return value
    if kind is int:
        return require_count(name, value, _MOST.get(name, math.inf), _LEAST.get(name, 1))
    if kind == tuple[float, ...]:
        numbers = value if isinstance(value, list | tuple) and value else [value]
        return tuple(_checked(f"An entry of {name}", float, number) for number in numbers)
    if kind is not float:
        widths = value if isinstance(value, list | tuple) else [value]
        return tuple(require_count(f"A width in {name}", width, _MOST_WIDTH) for width in widths)
    number = require_number(name, value)
    if name == "trial_share" and number == 0:
        return number
    if name in _FRACTIONS and not 0 < number <= 1:
        raise InputError(f"{name} is {number:g}. It must be above 0 and at most 1.")
    if name not in _SIGNED and number <= 0:
        raise InputError(f"{name} is {number:g}. It must be greater than 0.")
    return number
