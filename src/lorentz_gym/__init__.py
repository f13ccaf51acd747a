"""Reinforcement learning for stochastic thermodynamics, with known optima.

Importing the package registers `LorentzGym/<Name>-v0`. The names in `__all__` are the public
interface, with those of `lorentz_gym.theory_baselines`. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lorentz_gym.envs.registration import register, register_built_in

if TYPE_CHECKING:
    from lorentz_gym.agents.evaluation import Score, score_policy
    from lorentz_gym.agents.policies import ProtocolPolicy
    from lorentz_gym.agents.runs import Run, load_run
    from lorentz_gym.agents.training import resume, train
    from lorentz_gym.envs.sb3 import SB3VecEnv
    from lorentz_gym.physics.catalog import load_system
    from lorentz_gym.physics.errors import InputError, LorentzGymError, NumericalError
    from lorentz_gym.physics.ledger import Evaluation, Ledger, evaluate_protocol
    from lorentz_gym.physics.protocol import Protocol
    from lorentz_gym.physics.protocol_file import read_protocol, write_protocol
    from lorentz_gym.physics.system import System

__version__ = "0.1.0"
__all__ = [
    "Evaluation",
    "InputError",
    "Ledger",
    "LorentzGymError",
    "NumericalError",
    "Protocol",
    "ProtocolPolicy",
    "Run",
    "SB3VecEnv",
    "Score",
    "System",
    "evaluate_protocol",
    "load_run",
    "load_system",
    "read_protocol",
    "register",
    "resume",
    "score_policy",
    "train",
    "write_protocol",
]
_HOMES = {
    "agents.evaluation": ("Score", "score_policy"),
    "agents.policies": ("ProtocolPolicy",),
    "agents.runs": ("Run", "load_run"),
    "agents.training": ("resume", "train"),
    "envs.sb3": ("SB3VecEnv",),
    "physics.catalog": ("load_system",),
    "physics.errors": ("InputError", "LorentzGymError", "NumericalError"),
    "physics.ledger": ("Evaluation", "Ledger", "evaluate_protocol"),
    "physics.protocol": ("Protocol",),
    "physics.protocol_file": ("read_protocol", "write_protocol"),
    "physics.system": ("System",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


register_built_in()
