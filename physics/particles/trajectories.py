"""Play a protocol on independent particles, and keep each one's energies."""

import numpy as np

from lorentz_gym.physics.particles.ensemble import ParticleEnsembles
from lorentz_gym.physics.particles.start import has_settled, particle_moments, stationary_sampler
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.errors import NumericalError, require_count

_MEMBER_SIZE = 4096  # particles are split into members of about this size, for the threads
_MOST_CYCLES = 4096


class _Trajectories:
    def __init__(self, system: System, protocol: Protocol, particles: int, seed: int) -> None:
        self._particles, self._members = (
            particles,
            np.arange(count := -(-particles // _MEMBER_SIZE)),
        )
        self.ensembles = ParticleEnsembles(
            system, count, -(-particles // count), stationary_sampler
        )
        for member, rng in enumerate(np.random.default_rng(seed).spawn(count)):
            self.ensembles.reset(member, rng)
        self._rows = protocol.rows_with_ends(system)

    def _hold(self, control: Array, duration: float) -> Array:
        tally = np.empty((len(self._members), 3, self.ensembles.particles))
        controls = np.tile(control, (len(self._members), 1))
        self.ensembles.advance(self._members, controls, duration, tally)
        return tally.swapaxes(0, 1).reshape(3, -1)[:, : self._particles]

    def run(self, cycles: int, before: Array) -> Array:
        """Each particle's W_out, W_nc and Q_out (3, particles), from the control `before`."""
        energy = self._hold(before, 0.0)[1]
        totals = np.zeros((3, self._particles))
        for _ in range(cycles):
            for control, duration in zip(*self._rows, strict=True):
                jumped, relaxed, w_nc = self._hold(control, duration)
                totals += [energy - jumped, w_nc, w_nc + jumped - relaxed]
                energy = relaxed
        return totals

    def moments(self) -> Array:
        return particle_moments(self.ensembles, len(self._members))


def trajectory_energies(
    system: System, protocol: Protocol, particles: int, cycles: int, seed: int
) -> Array:
    """W_out, W_nc and Q_out (3, particles) of a transition, or of `cycles` settled cycles."""
    particles = require_count("particles", particles, 20_000_000, least=2)
    trajectories = _Trajectories(system, protocol, particles, require_count("seed", seed, least=0))
    if system.is_transition:
        return trajectories.run(1, system.start)
    # A short cycle is repeated, so that a slow drift has time to show.
    stretch = max(1, round(system.duration / protocol.duration))
    trajectories.run(stretch, protocol.controls[-1])
    while stretch * protocol.duration < _MOST_CYCLES * system.duration:
        earlier = trajectories.moments()
        trajectories.run(stretch, protocol.controls[-1])
        if has_settled(earlier, trajectories.moments()):
            return trajectories.run(require_count("cycles", cycles), protocol.controls[-1])
        stretch *= 2
    raise NumericalError(
        f"The particles of {system.name} had not reached a periodic steady state after "
        f"{stretch:,} cycles. Lower the barriers, or confine them more."
    )
