"""Learners' settings: defaults from the system's own scales, then data, then the user's."""

import dataclasses
import functools
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lorentz_gym.agents.scoring.conditions import FEW_PARTICLES
from lorentz_gym.envs.episodes import Episodes
from lorentz_gym.envs.step_count import STEP_COUNT
from lorentz_gym.envs.task import OBSERVATIONS, Task
from lorentz_gym.physics.ensembles import BACKENDS, cheapest_backend, default_backend
from lorentz_gym.physics.survey import survey_all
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


@dataclass(frozen=True)
class ActorCriticSettings(Settings):
    envs: int
    learning_rate: float
    gamma: float
    batch_size: int
    cycles: int
    critic: tuple[int, ...]
    reward_unit: float
    overshoot_cost: float
    energy_baseline: float
    draws: int
    first_size: float
    warm_up: float


@dataclass(frozen=True)
class PPOSettings(ActorCriticSettings):
    n_steps: int
    epochs: int
    gae_lambda: float
    log_std_init: float
    log_std_drop: float
    paces: tuple[float, ...]


@dataclass(frozen=True)
class SACSettings(ActorCriticSettings):
    n_steps: int
    gradient_steps: int
    buffer_size: int
    log_std_target: float
    tau: float


@dataclass(frozen=True)
class GradientSettings(Settings):
    learning_rate: float
    horizon: int
    lookahead: int
    starts: int
    draws: int
    trial_share: float
    final_rate: float
    first_sizes: tuple[float, ...]
    paces: tuple[float, ...]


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
_NUDGE = 1e-4  # of an action, for a finite difference
_NOISE_EPISODES = 256
_WATCHING_GAMMA = 0.98
_LEAST = {"batch_size": 2}
_MOST = {"envs": 65_536, "buffer_size": 10**8, "batch_size": 10**6, "starts": 1000, "draws": 4096}
_MOST |= {"n_steps": 10**5, "horizon": 10**5, "lookahead": 10**5}


def settings_for(
    agent: str, system: System, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """The settings of `agent` on `system`, with `overrides` on top.

    Whoever gives `particles` means to train on them, so that implies their back end.
    """
    require_choice("agent", agent, AGENTS)
    table = _table()[agent]
    values = {key: value for key, value in table.items() if not isinstance(value, dict)}
    names = {field.name for field in dataclasses.fields(AGENTS[agent])}
    values = {k: v for k, v in _from_scales(agent, system).items() if k in names} | values
    given = dict(overrides or {})
    if system.feedback.particles and given.get("backend") != "density":
        given.setdefault("particles", system.feedback.particles)
    watches = (
        require_count("particles", given.get("particles", FEW_PARTICLES)) < FEW_PARTICLES
        and given.get("observation", "moments") == "moments"
        and given.get("backend") != "density"
    )
    for section in (*_kinds(system, watches), *[system.name] * (not watches)):
        values |= table.get(section, {})
    if watches and agent == "ppo":
        values |= _from_watching(system, int(given["particles"]))
    if system.controls.choices and agent in ("sac", "gradient"):
        raise InputError(
            f"The controls of {system.name} are switches, and {agent} needs continuous actions. "
            "Use ppo or es."
        )
    if "particles" in given:
        values["backend"] = "particles"
    return checked_settings(agent, values | given)


def checked_settings(agent: str, values: Mapping[str, Any]) -> Settings:
    """The settings of `agent` from a value for each, refusing any that is out of range."""
    require_choice("agent", agent, AGENTS)
    kinds = {field.name: field.type for field in dataclasses.fields(AGENTS[agent])}
    for name in values:
        require_choice(f"setting of {agent}:", name, kinds)
    settings = AGENTS[agent](**{name: _checked(name, kinds[name], v) for name, v in values.items()})
    if isinstance(settings, PPOSettings):
        require_count(
            "envs × n_steps", settings.envs * settings.n_steps, _MOST_ROLLOUT_STEPS, least=2
        )
    return settings


@functools.cache
def _table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("settings.toml").read_text(encoding="utf-8"))


def _kinds(system: System, watches: bool) -> list[str]:
    """The sections of settings.toml that apply to a whole kind of system."""
    kinds = {
        "transitions": system.is_transition,
        "no-density": not system.has_density,
        "feedback": watches,
    }
    return [kind for kind, applies in kinds.items() if applies]


def _from_scales(agent: str, system: System) -> dict[str, Any]:
    """Time is counted in cycles, energy in kT, and actions by what a jump of them costs."""
    steps, log_jump = system.steps, math.log(_thermal_jump(system))
    return {
        "backend": default_backend(system) if agent == "gradient" else cheapest_backend(system),
        "gamma": 1.0 if system.is_transition else round(1 - 1 / (steps + 1), 5),
        "n_steps": min(max(steps, 16), 256),
        "reward_unit": system.kT,
        "log_std_init": round(log_jump - 0.5, 2),
        "log_std_target": round(log_jump - 1.0, 2),
        # On a disc, a large random policy runs along the rim. In a box it only thrashes.
        "first_size": 0.8 if system.controls.has_disc else 0.3,
        "horizon": steps,
        "lookahead": max(steps // 3, 4),
    }


def _from_watching(system: System, particles: int) -> dict[str, float]:
    """A watched particle soon forgets, and its reward has the size of its noise."""
    episodes = Episodes(Task(system), "particles", _NOISE_EPISODES, particles, 1)
    rng, allowed = np.random.default_rng(0), system.controls
    episodes.reset(episodes.everyone, rng.spawn(_NOISE_EPISODES))
    stored = episodes.ledger[-1].copy()
    with STEP_COUNT.paused():
        controls = allowed.from_action(rng.uniform(-0.5, 0.5, episodes.controls.shape))
        episodes.step(episodes.everyone, allowed.action(controls))
    gains = episodes.ledger[0] + system.objective.w_out * (episodes.ledger[-1] - stored)
    unit = float(f"{gains.std() or system.kT:.1g}")
    # A critic that cannot see the state is biased, so its advantages must look further ahead.
    blurred = system.feedback.noise or system.feedback.delay
    return {
        "reward_unit": unit,
        "gamma": 1.0 if system.is_transition else _WATCHING_GAMMA,
        "gae_lambda": 0.9 if blurred else 0.5,
    }


def _thermal_jump(system: System) -> float:
    """The jump of an action that costs about kT / 2 of work, at most 1/2."""
    region, allowed = survey_all(system), system.controls
    spreads = []
    for nudge in np.diag(_NUDGE * allowed.radius):
        up, down = (
            system.potential(region.thermal, (region.controls + sign * nudge)[:, None])
            for sign in (1, -1)
        )
        spreads.append(np.median((up - down).std(1)) / (2 * _NUDGE))
    return min(0.5, system.kT / (float(np.mean(spreads)) + 1e-300))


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
    if name in _FRACTIONS and not 0 < number <= 1:
        raise InputError(f"{name} is {number:g}. It must be above 0 and at most 1.")
    if name not in _SIGNED and number <= 0:
        raise InputError(f"{name} is {number:g}. It must be greater than 0.")
    return number
