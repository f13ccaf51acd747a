"""A batch of finite ensembles that are stepped one control at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lorentz_gym.physics.particles.kernel import particle_kernel
from lorentz_gym.physics.particles.team import ThreadTeam
from lorentz_gym.physics.particles.vector_noise import BLOCK, STREAM_WORDS, seed_streams
from lorentz_gym.physics.survey import observation_frame, survey_all
from lorentz_gym.physics.system import System
from lorentz_gym.runtime import limits
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import InputError, NumericalError, require_count
from lorentz_gym.runtime.threads import thread_count

Sampler = Callable[[np.random.Generator, int], Array]

_STEP_FRACTION = 0.16  # of the fastest time scale; keeps the bias of a power below 0.3%
_THREADED_WORK = 100_000  # coordinate updates that repay waking another thread
_DRAW = 2**18  # positions drawn at once, which bounds the memory of a reset
_NO_TALLY = np.empty((0, 0, 0))


def substeps_for(system: System, duration: float) -> int:
    """Integrator steps for `duration`, enough for the stiffest control that is allowed."""
    count = math.ceil(duration * survey_all(system).fastest_rate / _STEP_FRACTION - 1e-6)
    if count > limits.SUBSTEPS:
        raise InputError(
            f"Holding a control of {system.name} for {duration:g} takes {count:,} substeps, past "
            f"the limit of {limits.SUBSTEPS:,}. Shorten dt, or soften the stiffest potential."
        )
    return max(count, 1)


class ParticleEnsembles:
    """`count` ensembles of `particles` each. A member's bits depend on its own seed alone.

    Members begin at draws from `start`, which must be picklable for the ensembles to be.
    """

    def __init__(
        self,
        system: System,
        count: int,
        particles: int,
        start: Callable[[System], Sampler],
        threads: int | None = None,
    ) -> None:
        self.system, self._start = system, start
        self.particles = require_count("particles", particles)
        padded = BLOCK * math.ceil(self.particles / BLOCK)
        size = count * padded * system.dimension
        require_count("environments × particles × coordinates", size, limits.PARTICLE_COORDINATES)
        _check_precision(system)
        self._systems = [system] * count
        self._substeps = np.full(count, substeps_for(system, system.dt))
        self._threads, self._size = min(thread_count(threads), count), padded * system.dimension
        self.frame = observation_frame(system)
        self._constants = np.tile(system.constants(self.frame), (count, 1))
        self._positions = np.zeros((count, system.dimension, padded), np.float32)
        self._streams = np.zeros((count, STREAM_WORDS), np.uint32)
        self._controls = np.zeros((count, len(system.start)))
        self.readings = np.zeros((count, 3 + len(system.equations.moments)))

    @property
    def substeps(self) -> int:
        return int(self._substeps.max())

    @substeps.setter
    def substeps(self, count: int) -> None:
        self._substeps[:] = count

    def set_system(self, member: int, system: System) -> None:
        _check_precision(system)
        self._start(system)  # may refuse, so it comes before any change
        self._substeps[member] = substeps_for(system, system.dt)
        self._systems[member] = system
        self._constants[member] = system.constants(observation_frame(system))

    def _team(self, members: Array, controls: Array, duration: float, tally: Array) -> ThreadTeam:
        substeps = self._substeps if duration == self.system.dt else np.zeros_like(self._substeps)
        if duration not in (0, self.system.dt):
            substeps[members] = [substeps_for(self._systems[i], duration) for i in members]
        arguments = (
            members,
            self._positions,
            self.particles,
            self._streams,
            controls,
            self._constants,
            duration,
            substeps,
            self.readings,
            tally,
        )
        shared = len(members) * self._size * (substeps.max() + 1) > _THREADED_WORK
        threads = min(self._threads, len(members)) if shared else 1
        return ThreadTeam(particle_kernel(self.system.equations), arguments, threads)

    @functools.cached_property
    def _usual_team(self) -> ThreadTeam:
        """For a whole step of every member."""
        return self._team(np.arange(len(self._controls)), self._controls, self.system.dt, _NO_TALLY)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_usual_team"}

    def reset(self, member: int, rng: np.random.Generator) -> None:
        self._streams[member] = seed_streams(rng)
        positions, draw = self._positions[member], self._start(self._systems[member])
        for first in range(0, positions.shape[1], _DRAW):
            part = positions[:, first : first + _DRAW]
            part[:] = draw(rng, part.shape[1])

    def advance(
        self, members: Array, controls: Array, duration: float, tally: Array = _NO_TALLY
    ) -> None:
        """`tally` (count, 3, particles), if given, receives each particle's three energies."""
        if duration == self.system.dt and len(members) == len(self._controls) and not tally.size:
            self._controls[:] = controls
            finite = self._usual_team.run()
        else:
            finite = self._team(members, controls, duration, tally).run()
        if finite:
            return
        for member in members[~np.isfinite(self.readings[members]).all(1)]:
            raise NumericalError(
                f"The ensemble of {self.system.name} diverged under "
                f"{self.system.controls.describe(controls[member])}: its energy is not finite. "
                "Soften any singularity of the potential or force, or shorten dt, and reset."
            )

    def positions(self, member: int) -> Array:
        return self._positions[member, :, : self.particles].astype(float)


def _check_precision(system: System) -> None:
    """Positions are float32, which must resolve one substep's noise and hold x⁴."""
    kick = math.sqrt(2 * system.diffusion * system.dt / substeps_for(system, system.dt))
    reach = float(np.abs(survey_all(system).thermal).max())
    if not (1e-8 < reach < 1e8 and 1e-24 < system.kT < 1e24):
        raise InputError(
            f"Positions of about {reach:.1g} and kT = {system.kT:g} are out of the particle "
            "kernel's single-precision range. Use units nearer the system's own, like nm and pN·nm."
        )
    if reach > 1e5 * kick:
        raise InputError(
            f"Positions reach {reach:.3g}, but a substep's noise is only {kick:.1g}, which single "
            "precision would lose. Move the origin nearer to the trap, or lengthen dt."
        )
