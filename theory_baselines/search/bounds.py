"""Values that no protocol can beat."""

import numpy as np

from lorentz_gym.physics.catalog import SystemLike, load_system


def bound(system: SystemLike) -> float | None:
    """A value that no protocol can beat, for an engine with a constant force. Else None.

    Over a cycle the objective is α W_nc − β Q_out, whose rate is ⟨α F·v − β |v|²/μ⟩ for the local
    mean velocity v. That is at most α² μ |F|² / 4β: μF²/4 for plain work. A constant force along
    an unbounded coordinate does no work over a cycle, and is left out.
    """
    system = load_system(system)
    equations, (beta, fuel, _) = system.equations, system.objective.without_heat
    varies = any(force.has(*equations.coordinates) for force in equations.force)
    if system.is_transition or varies or beta <= 0:
        return None
    force = system.force(np.zeros(system.dimension))[[bool(period) for period in system.periods]]
    return float((beta + fuel) ** 2 * system.mobility * (force @ force) / (4 * beta))
