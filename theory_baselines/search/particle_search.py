"""The search for the best held protocol of a system without a density.

Protocols are chosen on one seed's particles, and the winner is then measured on another's, so that
its value holds no luck.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.runtime.errors import NumericalError
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.threads import map_threads, thread_count
from lorentz_gym.theory_baselines.search.ascent import Optimum
from lorentz_gym.theory_baselines.search.best import Found
from lorentz_gym.theory_baselines.search.particle_ascent import NoisyLeg, ascend_noisily
from lorentz_gym.theory_baselines.search.simple import Candidate, sampled_value
from lorentz_gym.theory_baselines.search.stakes import SAME, Stakes
from lorentz_gym.theory_baselines.search.starts import random_start, resampled

_SCOUT = NoisyLeg(iterations=32, particles=256, stride=0.12)
_CONTEND = NoisyLeg(iterations=48, particles=512, stride=0.04)
_POLISH = NoisyLeg(iterations=48, particles=2048, stride=0.02)
_POLISHES = 3  # the most, while the value still rises
_CONTENDERS = 3
_NEAR = 0.2  # of the stake
_JUDGES = 8192  # particles that rank protocols
_STRETCH, _STRETCHES = 1.15, 8  # from one period to the next, and how often at most


class _Judged(NamedTuple):
    value: float
    stderr: float
    optimum: Optimum


class ParticleSearch:
    """One search of one system. The arguments are those of `Search`."""

    def __init__(
        self, stakes: Stakes, progress: Progress = silent, *, effort: int = 1, seed: int = 0
    ) -> None:
        self._stakes, self._system, self._progress = stakes, stakes.system, progress
        self._effort, self._rng = effort, np.random.default_rng([seed, 1])

    def run(self, simple: Sequence[Candidate], given: Sequence[Protocol] = ()) -> Found:
        """Search from the most promising `simple` protocol, all `given` ones, and random ones."""
        system, stakes = self._system, self._stakes
        seeds = [*given, *(candidate.protocol for candidate in simple[: self._effort])]
        for repeats in (1, 1, 1 if system.is_transition or system.steps < 8 else 2) * self._effort:
            rows, duration = system.steps // repeats, system.duration / repeats
            seeds.append(random_start(system, rows, duration, self._rng))
        scouts = self._climbed([self._filled(seed) for seed in seeds], _SCOUT)
        scouts.sort(key=lambda scout: -scout.value)
        if scouts[0].value == -math.inf:
            raise NumericalError(f"No start for {system.name} could be played. {scouts[0].failure}")
        near = [s.protocol for s in scouts if s.value >= stakes.below(scouts[0].value, _NEAR)]
        judged = [
            self._judged(o) for o in self._climbed(near[: _CONTENDERS * self._effort], _CONTEND)
        ]
        leader = max(judged, key=lambda one: one.value)
        hits = sum(not self._beats(leader, other, 3) for other in judged)
        # A start that is already good can be shaken out of a narrow optimum.
        for protocol in given:
            if self._beats(other := self._judged(Optimum(0, self._filled(protocol))), leader, 3):
                leader, hits = other, 1
        winner = self._polished(leader.optimum)
        return Found(winner, winner.protocol, len(seeds), hits)

    def over_periods(self, own: Found) -> Found:
        """Stretch the winner of `own` each way, for as long as that surely pays."""
        first = leader = self._judged(own.optimum)
        for factor in (_STRETCH, 1 / _STRETCH):
            for _ in range(_STRETCHES):
                source = leader.optimum.protocol
                rows = resampled(self._system, source, max(round(factor * len(source)), 2))
                (stretched,) = self._climbed([Protocol(rows, self._system.dt)], _CONTEND)
                if inside := not self._beats(other := self._judged(stretched), leader, 1):
                    break
                leader = other
            if leader is not first:
                winner = self._polished(leader.optimum)
                return own._replace(optimum=winner._replace(converged=winner.converged and inside))
        return own

    def _filled(self, start: Protocol) -> Protocol:
        system = self._system
        repeats = 1 if system.is_transition else max(round(system.duration / start.duration), 1)
        return Protocol(resampled(system, start, system.steps, repeats), system.dt)

    def _climbed(self, starts: Sequence[Protocol], leg: NoisyLeg) -> list[Optimum]:
        label = f"best protocol: {len(starts)} ascents on {leg.particles:,} particles"

        def climb(job: tuple[Protocol, np.random.Generator]) -> Optimum:
            return ascend_noisily(self._stakes, job[0], leg, job[1], lambda: self._progress(label))

        jobs = list(zip(starts, self._rng.spawn(len(starts)), strict=True))
        return map_threads(climb, jobs, thread_count())

    def _polished(self, optimum: Optimum) -> Optimum:
        for _ in range(_POLISHES):
            (latest,) = self._climbed([optimum.protocol], _POLISH)
            if latest.failure:
                return optimum._replace(converged=False)
            if (optimum := latest).converged:
                break
        return optimum

    def _judged(self, optimum: Optimum) -> _Judged:
        value, stderr = sampled_value(self._system, optimum.protocol, _JUDGES)
        return _Judged(value, stderr, optimum)

    def _beats(self, first: _Judged, second: _Judged, errors: float) -> bool:
        noise = errors * math.hypot(first.stderr, second.stderr)
        return second.value < self._stakes.below(first.value, SAME) - noise
