"""Give systems their Gymnasium ids."""

from typing import TYPE_CHECKING, Any

import gymnasium

from lorentz_gym.physics.definition.built_in import BUILT_IN

if TYPE_CHECKING:
    from lorentz_gym.physics.catalog import SystemLike


def register(env_id: str, system: "SystemLike", /, **defaults: Any) -> None:
    """Make `system` available to `gym.make` and `gym.make_vec` as `env_id`, like "Lab/Motor-v0".

    `defaults` are keywords of the environment, or values for the system's parameters.
    """
    from lorentz_gym.physics.catalog import load_system  # sympy is slow to import

    _register(env_id, {"system": load_system(system).to_dict(), **defaults})


def register_built_in() -> None:
    for name in BUILT_IN:
        _register(f"LorentzGym/{name}-v0", {"system": name})
    _register("LorentzGym/Custom-v0", {})


def _register(env_id: str, keywords: dict[str, Any]) -> None:
    gymnasium.register(
        env_id,
        entry_point="lorentz_gym.envs.single:LorentzEnv",
        vector_entry_point="lorentz_gym.envs.vector:LorentzVectorEnv",
        kwargs=keywords,
    )
