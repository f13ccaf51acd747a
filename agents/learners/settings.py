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

from lorentz_gym.agents.learners.cost import step_seconds
from lorentz_gym.agents.scoring.conditions import FEW_PARTICLES
from lorentz_gym.envs.episodes import Episodes
from lorentz_gym.envs.task import OBSERVATIONS, Task
from lorentz_gym.physics.density.fitting import ROUGH, STANDARD
from lorentz_gym.physics.ensembles import BACKENDS, cheapest_backend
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
_NUDGE = 1e-4  # of an action, for a finite difference
NOISE_STEPS = 256  # that `ppo` spends on measuring the noise of watched particles
_WATCHING_GAMMA = 0.98
_USUAL_STEPS = 200  # of a clock, up to which the budgets in settings.toml are meant
_SLOWEST_DENSITY = 8e-4  # seconds a step
_ADJOINT_COST, _GRADIENT_SECONDS = 4, 1.5e-4  # for a step: a factor of its physics, and the rest
_SECONDS = 100  # that a run may take by this count, which leaves out PPO's and SAC's own updates
_PACES = (0.5, 0.7, 1, 1.4, 2, 3, 5, 10)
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
    given.setdefault("backend", "particles" if "particles" in given else _backend(agent, system))
    particles = require_count("particles", given.get("particles", FEW_PARTICLES))
    watches = _watches(given["backend"], given.get("observation", "moments"), particles)
    kinds = {  # the sections of settings.toml
        "transitions": system.is_transition,
        "sampled": given["backend"] == "particles",
        "switches": system.controls.choices,
        "feedback": watches,
    }
    names = {field.name for field in dataclasses.fields(AGENTS[agent])}
    values = {name: v for name, v in (_from_scales(system) | table).items() if name in names}
    for kind in filter(kinds.get, kinds):
        values |= table.get(kind, {})
    if watches and agent == "ppo":
        values |= _from_watching(system, particles)
    settings = checked_settings(agent, values | given)
    if "total_steps" in given or watches or not isinstance(settings, RaceSettings):
        return settings
    return dataclasses.replace(settings, total_steps=_affordable_steps(system, settings))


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


def _backend(agent: str, system: System) -> str:
    """Gradients are far better on the density, if that is quick enough to take many."""
    if agent != "gradient" or not system.has_density:
        return cheapest_backend(system)
    needs_density = system.is_transition and system.entropy_weight
    is_quick = needs_density or step_seconds(system, "density", 0) < _SLOWEST_DENSITY
    return "density" if is_quick else cheapest_backend(system)


def _affordable_steps(system: System, settings: RaceSettings) -> int:
    """More for a clock of many steps, and fewer where a step is costly."""
    backend, share = settings.backend, settings.trial_share
    by_gradient = isinstance(settings, GradientSettings)
    trial, own = (
        step_seconds(system, backend, particles, ROUGH if by_gradient else STANDARD)
        for particles in (min(settings.particles, FEW_PARTICLES), settings.particles)
    )
    physics = share * trial + (1 - share) * own
    seconds = _ADJOINT_COST * physics + _GRADIENT_SECONDS if by_gradient else physics
    wanted = settings.total_steps * max(system.steps / _USUAL_STEPS, 1)
    affordable = _SECONDS / seconds
    return max(round(float(f"{min(wanted, affordable):.2g}")), 1)


def _from_scales(system: System) -> dict[str, Any]:
    """Time is counted in cycles, energy in kT, and actions by what a jump of them costs."""
    log_jump = math.log(_thermal_jump(system))
    return {
        "reward_unit": system.kT,
        "log_std_init": round(log_jump - 1.5, 2),
        "log_std_target": round(log_jump - 1.0, 2),
        "paces": [1] if system.is_transition else _paces(system.steps),
    }


def _paces(steps: int) -> list[float]:
    """Closely spaced near the clock's own, and then on to a period of two steps."""
    fastest = max(steps / 2, 1)
    return [*(pace for pace in _PACES if pace < fastest), fastest]


def _from_watching(system: System, particles: int) -> dict[str, float]:
    """A watched particle soon forgets, and its reward has the size of its noise."""
    episodes = Episodes(Task(system), "particles", NOISE_STEPS, particles, 1)
    rng, allowed = np.random.default_rng(0), system.controls
    episodes.reset(episodes.everyone, rng.spawn(NOISE_STEPS))
    stored = episodes.ledger[-1].copy()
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
    if name == "trial_share" and number == 0:
        return number
    if name in _FRACTIONS and not 0 < number <= 1:
        raise InputError(f"{name} is {number:g}. It must be above 0 and at most 1.")
    if name not in _SIGNED and number <= 0:
        raise InputError(f"{name} is {number:g}. It must be greater than 0.")
    return number
