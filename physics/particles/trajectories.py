"""Play rows of controls on independent particles, and keep each one's energies."""

from collections.abc import Callable

import numpy as np

from lorentz_gym.physics.particles.ensemble import ParticleEnsembles, Sampler
from lorentz_gym.physics.particles.scheme import Scheme
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array

_MEMBER_SIZE = 4096  # particles are split into members of about this size, for the threads


class Trajectories:
    """`particles` that start from `start`. The same seed gives the same start and noise."""

    def __init__(
        self, system: System, scheme: Scheme, start: Sampler, particles: int, seed: int | list[int]
    ) -> None:
        count = -(-particles // _MEMBER_SIZE)
        self._particles, self._members = particles, np.arange(count)
        self._ensembles = ParticleEnsembles(
            system, count, -(-particles // count), lambda _: start, None, lambda _: scheme
        )
        for member, rng in enumerate(np.random.default_rng(seed).spawn(count)):
            self._ensembles.reset(member, rng)

    def hold(self, control: Array, duration: float) -> Array:
        """Each particle's U after the jump, U at the end and W_nc (3, particles)."""
        tally = np.empty((len(self._members), 3, self._ensembles.particles))
        controls = np.tile(control, (len(self._members), 1))
        self._ensembles.advance(self._members, controls, duration, tally)
        return tally.swapaxes(0, 1).reshape(3, -1)[:, : self._particles]

    def run(
        self,
        rows: tuple[Array, Array],
        before: Array,
        cycles: int,
        tick: Callable[[], object] = int,
    ) -> Array:
        """Each particle's W_out, W_nc and Q_out (3, particles), from the control `before`."""
        energy = self.hold(before, 0.0)[1]
        totals = np.zeros((3, self._particles))
        for _ in range(cycles):
            for control, duration in zip(*rows, strict=True):
                jumped, relaxed, w_nc = self.hold(control, duration)
                totals += [energy - jumped, w_nc, w_nc + jumped - relaxed]
                energy = relaxed
                tick()
        return totals

    def working_moments(self) -> Array:
        return self._ensembles.working_moments(len(self._members))

    def positions(self) -> Array:
        """(particles, d)"""
        return np.hstack([self._ensembles.positions(member) for member in self._members.tolist()]).T
