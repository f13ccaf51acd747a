"""A batch of infinite ensembles that are stepped one control at a time."""

import functools

import numpy as np

from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.density.fitting import STANDARD, Accuracy, representation_for, resolved
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.density.stationary import start_on
from lorentz_gym.physics.survey import observation_frame
from lorentz_gym.physics.system import System
from lorentz_gym.physics.threads import map_threads, thread_count

_THREADED_SIZE = 400  # on smaller states the GIL, not the kernel, sets the pace


@functools.lru_cache(maxsize=64)
def moment_vectors(space: Representation) -> Array:
    """The vectors (k, n) that give the observed moments of a state."""
    system = space.system
    return space.observable(system.equations.moments, observation_frame(system))(system.start)


@functools.lru_cache(maxsize=32)
def resolved_start(system: System, accuracy: Accuracy = STANDARD) -> tuple[Representation, Array]:
    """A representation for all allowed controls, and the starting state in it."""

    def compute(space: Representation) -> tuple[Array, Array]:
        state = start_on(space)
        return state, state[None]

    return resolved(representation_for(system, accuracy=accuracy), compute)


def resolved_step(
    space: Representation, state: Array, control: Array, duration: Array
) -> tuple[Representation, Array, Array]:
    """Hold `control` (1, m): the representation, better if it had to be, states and energies."""
    while True:
        states, energies = space.play(state, space.fields(control), duration)
        if space.holds(states[1]) or (better := space.repaired(states[1:])) is space:
            return space, states, energies
        space, state = better, better.adopt(state, space)


class DensityEnsembles:
    """Each member refines its own grid when it must, so none depends on the others."""

    substeps = 1  # a control step is one exponential

    def __init__(self, system: System, count: int, threads: int | None = None) -> None:
        self.system = system
        self._members = [resolved_start(system)] * count
        self._threads = thread_count(threads)
        self.readings = np.zeros((count, 3 + len(system.equations.moments)))

    def reset(self, member: int, rng: np.random.Generator) -> None:
        self._members[member] = resolved_start(self.system)

    def advance(self, members: Array, controls: Array, duration: float) -> None:
        durations = np.array([duration])

        def step(member: int) -> None:
            control = controls[member : member + 1]
            space, states, energies = resolved_step(*self._members[member], control, durations)
            self._members[member] = space, states[1]
            self.readings[member, :3] = energies
            self.readings[member, 3:] = moment_vectors(space) @ states[1]

        large = len(self._members[0][1]) > _THREADED_SIZE
        map_threads(step, members.tolist(), self._threads if large else 1)

    def positions(self, member: int) -> Array:
        space, state = self._members[member]
        return space.sampler(state)(np.random.default_rng(0), 20_000)
