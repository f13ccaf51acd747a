"""A system's reference protocols, by their labels and as plain data."""

from typing import Any

from lorentz_gym.physics.system import System
from lorentz_gym.theory_baselines import Played, Solution


def named_references(system: System, solution: Solution) -> dict[str, Played]:
    """The reference protocols that exist, best last."""
    free, lorentz = solution.best_free_period, solution.lorentz
    named = {
        "linear ramp" if system.is_transition else "constant speed": solution.baseline,
        "Lorentz curve alone": lorentz and lorentz.without_eta,
        "Lorentz, played": lorentz,
        "best known": solution.best,
        f"best known, any period ({len(free.protocol) if free else 0} steps)": free,
    }
    return {label: played for label, played in named.items() if played is not None}


def solution_data(solution: Solution) -> dict[str, Any]:
    """The references, for --json."""

    def data(played: Played | None) -> dict[str, Any] | None:
        if played is None:
            return None
        period = {"steps": len(played.protocol), "duration": played.protocol.duration}
        return {
            "played": played.played,
            "stderr": played.stderr,
            "converged": played.converged,
            **period,
        }

    lorentz = solution.lorentz
    extras = (
        {"predicted": lorentz.predicted, "without_eta": lorentz.without_eta.played}
        if lorentz
        else {}
    )
    return {
        "bound": solution.bound,
        "floor": solution.floor,
        "baseline": data(solution.baseline),
        "lorentz": (data(lorentz) or {}) | extras or None,
        "best": data(solution.best),
        "best_free_period": data(solution.best_free_period),
    }
