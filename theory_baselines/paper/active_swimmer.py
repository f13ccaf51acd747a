"""An active particle simulated in its physical variables, apart from the rest of the package."""

import math

import numpy as np

_PARTICLES, _STEP, _SETTLE, _MEASURE = 4000, 0.01, 500, 1000


def swimmer_energy(
    kind: str, kappa: float, speed: float, persistence: float, mobility: float, kT: float
) -> tuple[float, float]:
    """The stationary ⟨−κ cos x⟩ and its standard error, for ẋ = −μκ sin x + v + thermal noise.

    For "ou", v has r.m.s. `speed` and decays over `persistence`. For "brownian", v is
    speed · cos φ, and φ diffuses with coefficient 1 / persistence.
    """
    rng, memory = np.random.default_rng(0), math.exp(-_STEP / persistence)
    x, energy = np.zeros((2, _PARTICLES))
    heading, velocity = (
        rng.uniform(0, 2 * np.pi, _PARTICLES),
        speed * rng.standard_normal(_PARTICLES),
    )
    for step in range(_SETTLE + _MEASURE):
        thermal, active = rng.standard_normal((2, _PARTICLES))
        before = velocity
        if kind == "ou":
            velocity = memory * velocity + speed * math.sqrt(1 - memory**2) * active
        else:
            heading += math.sqrt(2 * _STEP / persistence) * active
            velocity = speed * np.cos(heading)
        free = x + _STEP * (before + velocity) / 2 + math.sqrt(2 * mobility * kT * _STEP) * thermal
        pull = -_STEP * mobility * kappa * np.sin(x)
        x = free + (pull - _STEP * mobility * kappa * np.sin(free + pull)) / 2
        if step >= _SETTLE:
            energy -= kappa * np.cos(x) / _MEASURE
    return float(energy.mean()), float(energy.std(ddof=1)) / math.sqrt(_PARTICLES)
