"""Reinforcement learning for stochastic thermodynamics, with known optima.

Importing the package registers `LorentzGym/<Name>-v0`. The names in `__all__` are the public
interface, with those of `lorentz_gym.theory_baselines`. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lorentz_gym.envs.registration import register
from lorentz_gym.envs.registration import register_built_in

if TYPE_CHECKING:
    from lorentz_gym.agents.scoring.score import Score
    from lorentz_gym.agents.scoring.score import score_policy
    from lorentz_gym.agents.scoring.policies import ProtocolPolicy
    from lorentz_gym.agents.runs import Run
    from lorentz_gym.agents.runs import load_run
    from lorentz_gym.agents.training import resume
    from lorentz_gym.agents.training import train
    from lorentz_gym.envs.sb3 import SB3VecEnv
    from lorentz_gym.physics.catalog import load_system
    from lorentz_gym.runtime.errors import InputError
    from lorentz_gym.runtime.errors import LorentzGymError
    from lorentz_gym.runtime.errors import NumericalError
    from lorentz_gym.physics.ledger import Evaluation
    from lorentz_gym.physics.ledger import Ledger
    from lorentz_gym.physics.ledger import evaluate_protocol
    from lorentz_gym.physics.protocol import Protocol
    from lorentz_gym.physics.protocol_file import read_protocol
    from lorentz_gym.physics.protocol_file import write_protocol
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
    "agents.scoring.score": ("Score", "score_policy"),
    "agents.scoring.policies": ("ProtocolPolicy",),
    "agents.runs": ("Run", "load_run"),
    "agents.training": ("resume", "train"),
    "envs.sb3": ("SB3VecEnv",),
    "physics.catalog": ("load_system",),
    "runtime.errors": ("InputError", "LorentzGymError", "NumericalError"),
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
