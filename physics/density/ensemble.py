"""A batch of infinite ensembles that are stepped one control at a time."""

import functools

import numpy as np

from lorentz_gym.physics.density.fitting import representation_for, resolved
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.density.stationary import start_on
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.threads import map_threads, thread_count

_THREADED_SIZE = 400  # on smaller states the GIL, not the kernel, sets the pace


@functools.lru_cache(maxsize=32)
def _resolved_start(system: System) -> tuple[Representation, Array]:
    """A representation for all allowed controls, and the starting state in it."""

    def compute(space: Representation) -> tuple[Array, Array]:
        state = start_on(space)
        return state, state[None]

    return resolved(representation_for(system), compute)


class DensityEnsembles:
    """Each member refines its own grid when it must, so none depends on the others."""

    substeps = 1  # a control step is one exponential

    def __init__(self, system: System, count: int, threads: int | None = None) -> None:
        self.system = system
        self._systems = [system] * count
        self._members = [_resolved_start(system)] * count
        self._threads = min(
            thread_count(threads), count if len(self._members[0][1]) > _THREADED_SIZE else 1
        )
        self.readings = np.zeros((count, system.equations.reading_count))

    def reset(self, member: int, rng: np.random.Generator) -> None:
        self._members[member] = _resolved_start(self._systems[member])

    def set_system(self, member: int, system: System) -> None:
        _resolved_start(system)  # may refuse, so it comes before any change
        self._systems[member] = system

    def reseed(self, member: int, rng: np.random.Generator) -> None:
        """A density has no noise."""

    def branch(self, source: int) -> None:
        self._members = [self._members[source]] * len(self._members)

    def advance(self, members: Array, controls: Array, duration: float) -> None:
        durations = np.array([duration])

        def step(member: int) -> None:
            space, state = self._members[member]
            row = slice(member, member + 1)
            space, states = space.hold(state, controls[row], durations, self.readings[row])
            self._members[member] = space, states[1]

        map_threads(step, members.tolist(), self._threads)

    def entropy(self, member: int) -> float:
        space, state = self._members[member]
        return space.entropy(state)

    def positions(self, member: int) -> Array:
        space, state = self._members[member]
        return space.sampler(state)(np.random.default_rng(0), 20_000)
