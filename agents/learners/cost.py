"""About how long a step takes on one core, by a count of its operations and not by a clock."""

from lorentz_gym.physics.density.fitting import ROUGH, Accuracy, representation_for
from lorentz_gym.physics.particles.scheme import first_scheme
from lorentz_gym.physics.system import System

_COORDINATE_UPDATE = 2.4e-9  # seconds


def step_seconds(system: System, backend: str, particles: int, accuracy: Accuracy = ROUGH) -> float:
    """Of the physics alone, in one environment."""
    if backend == "density":
        return 2 * representation_for(system, accuracy=accuracy).step_seconds
    updates = (first_scheme(system).substeps(system.dt) + 1) * system.dimension * particles
    return _COORDINATE_UPDATE * updates
