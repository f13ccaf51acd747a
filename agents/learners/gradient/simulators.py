"""The two back ends, with a record of their steps that their adjoints can walk back through."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from lorentz_gym.physics.density.fitting import ROUGH, representation_for, resolved
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.density.stationary import start_on
from lorentz_gym.physics.particles.adjoint import DifferentiableEnsemble, Step, no_entropy_gradient
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array

_CUTS_PER_FIT = 20


class Simulator(Protocol):
    """One ensemble."""

    def reset(self, rng: np.random.Generator) -> None:
        """Go to the stationary state of the first control."""

    def advance(self, control: Array, duration: float) -> Array:
        """The readings, as in `Ensembles`: ⟨U⟩ after the jump, ⟨U⟩ at the end, flows, moments."""

    def price_entropy(self, price: float) -> float:
        """Add `price` times the ensemble's entropy to the objective, and return that product."""

    def pull_back(self, prices: Array) -> Array:
        """Walk back over the latest step not yet walked, whose readings have these `prices`.

        Returns the objective's gradient by that step's control.
        """

    def cut(self) -> None:
        """Forget the record, and stay where the last step ended."""


class _DensityStep(NamedTuple):
    source: Representation  # of the state before
    space: Representation
    control: Array  # (1, m)
    duration: Array  # (1,)
    states: Array  # (2, n)


class DensitySimulator:
    """Runs on a rough grid that grows with the policy's needs. Scores use a finer one."""

    def __init__(self, system: System) -> None:
        self._system, self._cuts = system, 0
        self._recent: deque[Array] = deque(maxlen=4 * system.steps)
        self._space: Representation = representation_for(system, system.start[None], ROUGH)
        self._state = np.empty(0)
        self._costate: Array | float = 0.0
        self._record: list[_DensityStep] = []

    def reset(self, rng: np.random.Generator) -> None:
        self._settle(self._space, start_on)

    def _settle(self, space: Representation, state_on: Callable[[Representation], Array]) -> None:
        self._space, self._state = resolved(space, lambda on: (own := state_on(on), own[None]))

    def advance(self, control: Array, duration: float) -> Array:
        source, held, durations = self._space, control[None], np.array([duration])
        window = source.following(self._state)
        readings = np.empty((1, self._system.equations.reading_count))
        self._space, states = window.hold(
            window.adopt(self._state, source), held, durations, readings
        )
        self._state = states[1]
        self._record.append(_DensityStep(source, self._space, held, durations, states))
        self._recent.append(control)
        return readings[0]

    def price_entropy(self, price: float) -> float:
        self._costate = price * self._space.entropy_slope(self._state)
        return price * self._space.entropy(self._state)

    def pull_back(self, prices: Array) -> Array:
        source, space, control, duration, states = self._record.pop()
        first = self._system.equations.first_moment
        earlier, by_fields = space.pull_back(
            states,
            space.fields(control),
            duration,
            prices[None, :first],
            self._costate + prices[first:] @ space.moments,
        )
        # Mass is conserved, so a constant does nothing. Without it, a window's edge does no harm.
        self._costate = source.adopt_observable(space.centred(earlier, states[0]), space)
        return space.control_gradient(control, by_fields)[0]

    def cut(self) -> None:
        self._record, self._costate = [], 0.0
        self._cuts += 1
        if self._cuts % _CUTS_PER_FIT == 0 and self._system.dimension == 2:
            # A grid only ever grows, so now and then fit it to the policy anew.
            snug = representation_for(self._system, np.array(self._recent), ROUGH)
            self._settle(snug, lambda on: on.adopt(self._state, self._space))


class ParticleSimulator:
    """Its noise is held fixed on the way back."""

    def __init__(self, system: System, particles: int) -> None:
        self._ensemble = DifferentiableEnsemble(system, particles)
        self._slopes = np.zeros((system.dimension, particles))
        self._record: list[Step] = []

    def reset(self, rng: np.random.Generator) -> None:
        self._ensemble.reset(0, rng)

    def advance(self, control: Array, duration: float) -> Array:
        self._record.append(self._ensemble.step(control, duration))
        return self._record[-1].readings

    def price_entropy(self, price: float) -> float:
        raise no_entropy_gradient(self._ensemble.system)

    def pull_back(self, prices: Array) -> Array:
        self._slopes, slope = self._ensemble.pull_back(self._record.pop(), self._slopes, prices)
        return slope

    def cut(self) -> None:
        self._record, self._slopes = [], np.zeros_like(self._slopes)


def make_simulator(system: System, backend: str, particles: int) -> Simulator:
    if backend == "density":
        return DensitySimulator(system)
    return ParticleSimulator(system, particles)
