"""The search for the best held protocol of a system with a density.

An engine's long period may hold several short cycles, which are cheaper to search and have fewer
local optima. So each start belongs to a number of repeats. It climbs a little on a coarse grid,
goes on if it comes near the leader, and the leaders are repeated and polished on a fine grid.
Starts come in waves whose make-up depends on values alone, never on threads or on time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lorentz_gym.physics.ensembles import has_fast_density
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.runtime.errors import NumericalError
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.runtime.threads import map_threads
from lorentz_gym.theory_baselines.search.ascent import Leg, Optimum, ascend
from lorentz_gym.theory_baselines.search.plan import NEAR, plan_for, threads_for
from lorentz_gym.theory_baselines.search.simple import Candidate, rough_value
from lorentz_gym.theory_baselines.search.stakes import SAME, Stakes, relaxation_rates
from lorentz_gym.theory_baselines.search.starts import random_start, resampled, single_cycle

_ENOUGH_HITS = 3
_PROMISING = 0.3  # of the stake: periods whose best is within this get further starts


class Found(NamedTuple):
    """The winner, the short cycle that it repeats (or itself), and the evidence for it."""

    optimum: Optimum
    cycle: Protocol
    starts: int
    hits: int


@dataclass(kw_only=True, eq=False)
class _Trial:
    repeats: int
    optimum: Optimum
    origin: str  # "given", "random", or "stretched" from the leader, which is not independent
    contended: bool = False


class Search:
    """One search of one system.

    Args:
        stakes: The system, and what is at stake on it.
        progress: Told what the search is doing.
        effort: Multiplies the starts in each wave, and the limits on starts and work.
        seed: Of the random starts.
    """

    def __init__(
        self, stakes: Stakes, progress: Progress = silent, *, effort: int = 1, seed: int = 0
    ) -> None:
        self._stakes, self._system, self._progress = stakes, stakes.system, progress
        self._plan, self._effort, self._seed = plan_for(stakes.system), effort, seed
        self._trials: list[_Trial] = []
        self._rival, self._work = stakes.idle, 0.0

    def run(self, simple: Sequence[Candidate], given: Sequence[Protocol] = ()) -> Found:
        """Search from the most promising `simple` protocols, all `given` ones, and random ones."""
        system = self._system
        seeds = [candidate.protocol for candidate in simple[: self._plan.simple * self._effort]]
        trials = [self._trial_of(protocol) for protocol in (*given, *seeds)]
        self._rival = max([self._rival, *(candidate.value for candidate in simple)])
        ladder = self._ladder()
        # Short cycles go first. They set a standard by which long ones can be given up early.
        self._wave(
            [trial for trial in trials if trial.repeats > 2]
            + self._random([repeats for repeats in ladder if repeats > 2] * 2)
        )
        long = [repeats for repeats in ladder if repeats <= 2]
        self._wave(
            [trial for trial in trials if trial.repeats <= 2]
            + self._random(long * (2 if has_fast_density(system) else 1))
        )
        if not self._stakes.gains(self._rival) or not any(
            trial.contended for trial in self._trials
        ):  # a very small gain shows only late in an ascent
            waiting = (trial for trial in self._trials if not trial.contended)
            self._contend(sorted(waiting, key=lambda trial: -trial.optimum.value)[:_ENOUGH_HITS])
        self._follow_leader()
        while not self._is_enough():
            self._wave(self._random([self._leader().repeats] * 2 + self._promising()))
            self._follow_leader()
        return self._finished(given)

    def _ladder(self) -> list[int]:
        """Numbers of repeats, each about half as large again as the one before."""
        most = 1 if self._system.is_transition else max(self._system.steps // 2, 1)
        rungs = {base << power for base in (1, 3) for power in range(most.bit_length())}
        return sorted(rung for rung in {*rungs, most} if rung <= most)

    def _rows(self, repeats: int) -> int:
        """The rows of one cycle: its share of the steps, or fewer if those are needlessly fine."""
        system = self._system
        relaxations = relaxation_rates(system).max() * system.duration / repeats
        return min(round(system.steps / repeats), max(100, math.ceil(4 * relaxations)))

    def _fitted(self, cycle: Protocol, repeats: int, origin: str) -> _Trial:
        rows, duration = self._rows(repeats), self._system.duration / repeats
        start = Protocol(resampled(self._system, cycle, rows), duration / rows)
        return _Trial(repeats=repeats, optimum=Optimum(-math.inf, start), origin=origin)

    def _trial_of(self, protocol: Protocol) -> _Trial:
        system = self._system
        if system.is_transition:
            return self._fitted(protocol, 1, "given")
        cycle = single_cycle(system, protocol)
        repeats = min(round(system.duration / cycle.duration), system.steps // 2)
        return self._fitted(cycle, max(repeats, 1), "given")

    def _random(self, repeats: Sequence[int]) -> list[_Trial]:
        counts, system = list(repeats) * self._effort, self._system

        def draw(index: int) -> _Trial:
            rng, count = (
                np.random.default_rng([self._seed, len(self._trials), index]),
                counts[index],
            )
            start = random_start(system, self._rows(count), system.duration / count, rng)
            return _Trial(repeats=count, optimum=Optimum(-math.inf, start), origin="random")

        return map_threads(draw, range(len(counts)), threads_for(system))

    def _climb(self, trials: Sequence[_Trial], leg: Leg, rival: float = -math.inf) -> None:
        label = f"best protocol: {len(self._trials)} starts, {self._rival:.6g} so far"

        def climb(trial: _Trial) -> None:
            trial.optimum = ascend(
                self._stakes, trial.optimum.protocol, leg, rival, lambda: self._progress(label)
            )

        longest_first = sorted(trials, key=lambda trial: trial.repeats)
        map_threads(climb, longest_first, threads_for(self._system))
        self._work += sum(trial.optimum.work for trial in trials)

    def _wave(self, trials: Sequence[_Trial]) -> None:
        self._trials += trials
        self._climb(trials, self._plan.scout, self._stakes.below(self._rival, NEAR))
        # A coarse grid can flatter, so only a value from the finer one may exclude a start.
        while waiting := [trial for trial in trials if not trial.contended]:
            top = max(trial.optimum.value for trial in waiting)
            if top < self._stakes.below(self._rival, NEAR) or not self._stakes.gains(top):
                return
            self._contend([t for t in waiting if t.optimum.value >= self._stakes.below(top, NEAR)])

    def _contend(self, trials: Sequence[_Trial]) -> None:
        self._climb(trials, self._plan.contend)
        for trial in trials:
            trial.contended = True
            self._rival = max(self._rival, trial.optimum.value)

    def _ranked(self) -> list[_Trial]:
        contended = (t for t in self._trials if t.contended and t.optimum.value > -math.inf)
        if ranked := sorted(contended, key=lambda trial: -trial.optimum.value):
            return ranked
        cause = next((t.optimum.failure for t in self._trials if t.optimum.failure), "")
        raise NumericalError(f"No start for {self._system.name} could be played. {cause}")

    def _leader(self) -> _Trial:
        """The best trial, or one that is as good with a shorter cycle."""
        ranked = self._ranked()
        equals = [t for t in ranked if self._stakes.same(t.optimum.value, ranked[0].optimum.value)]
        return max(equals, key=lambda trial: trial.repeats)

    def _gains(self) -> bool:
        return self._stakes.gains(self._leader().optimum.value)

    def _follow_leader(self) -> None:
        """Stretch the leader's cycle to fit more and fewer repeats, for as long as that pays."""
        followed: list[_Trial] = []
        while not self._system.is_transition and self._gains():
            if (leader := self._leader()) in followed:
                return
            followed.append(leader)
            cycle = single_cycle(self._system, leader.optimum.protocol)
            own = round(self._system.duration / cycle.duration)
            tried = {trial.repeats for trial in self._trials if trial.origin == "stretched"}
            nearby = {own - 1, own, own + 1, round(own / 1.15), round(own * 1.15)}
            untried = sorted(nearby - tried - {0, leader.repeats})
            self._wave(
                [
                    self._fitted(cycle, n, "stretched")
                    for n in untried
                    if 2 * n <= self._system.steps
                ]
            )

    def _promising(self) -> list[int]:
        """Other numbers of repeats that deserve a further start, the best first."""
        leader = self._leader()
        least = self._stakes.below(leader.optimum.value, _PROMISING)
        ranked = sorted(self._trials, key=lambda trial: -trial.optimum.value)
        others = [t.repeats for t in ranked if t.optimum.value > least and t is not leader]
        whole = [1] if has_fast_density(self._system) else []  # it can hold any other
        return list(dict.fromkeys([*whole, *(n for n in others if n != leader.repeats)]))[
            : 1 + len(whole)
        ]

    def _hits(self, value: float) -> int:
        independent = (trial for trial in self._ranked() if trial.origin != "stretched")
        return sum(self._stakes.same(trial.optimum.value, value) for trial in independent)

    def _is_enough(self) -> bool:
        """Whether the leader was found again, by more starts the more optima lie around it."""
        leader, plan = self._leader(), self._plan
        peers = [trial for trial in self._trials if trial.repeats == leader.repeats]
        random = sum(trial.origin == "random" for trial in peers) / self._effort
        if random >= plan.most_starts or self._work > plan.work * self._effort or not self._gains():
            return True
        values = np.sort([trial.optimum.value for trial in peers])
        values = values[values >= self._stakes.below(leader.optimum.value, _PROMISING)]
        optima = 1 + np.sum(values[1:] > values[:-1] + NEAR * self._stakes.of(values[-1]))
        hits = self._hits(self._ranked()[0].optimum.value)
        return hits >= _ENOUGH_HITS and random >= 3 * optima

    def _finalists(self) -> list[_Trial]:
        """The leader, and the best of other periods that filling the steps might put ahead."""
        chosen = [leader := self._leader()]
        for trial in self._ranked() if self._gains() else ():
            known = any(
                other.repeats % trial.repeats == 0
                and self._stakes.same(other.optimum.value, trial.optimum.value)
                for other in chosen
            )
            if not known and trial.optimum.value > self._stakes.below(
                leader.optimum.value, NEAR / 2
            ):
                chosen.append(trial)
        return chosen[: self._plan.finalists * self._effort]

    def _finished(self, given: Sequence[Protocol]) -> Found:
        system, finalists = self._system, self._finalists()
        filled = []
        for trial in finalists:
            rows = resampled(system, trial.optimum.protocol, system.steps, trial.repeats)
            filled.append(replace(trial, optimum=Optimum(-math.inf, Protocol(rows, system.dt))))
        self._climb(filled, self._plan.polish)
        index = max(range(len(filled)), key=lambda index: filled[index].optimum.value)
        origin, winner = finalists[index].optimum, filled[index].optimum
        hits = self._hits(origin.value)
        if not self._gains():  # with nothing at stake, 0.1% of a kT is as good as nothing
            least = self._stakes.idle - SAME * self._stakes.thermal
            hits = sum(bool(trial.optimum.value > least) for trial in self._trials)
        # Cutting a given protocol down to one cycle, or a coarse grid, may have lost its merit.
        for protocol in given:
            start = Protocol(resampled(system, protocol, system.steps), system.dt)
            whole = system.is_transition or protocol.duration > 0.75 * system.duration
            if whole and rough_value(system, start, self._plan.polish.accuracy) > winner.value:
                other = ascend(self._stakes, start, self._plan.polish)
                if not self._stakes.same(winner.value, other.value):
                    origin, hits = other, 1
                winner = max(winner, other, key=lambda optimum: optimum.value)
        if winner.value == -math.inf:
            raise NumericalError(f"The best protocol could not be played. {winner.failure}")
        starts = sum(trial.origin != "stretched" for trial in self._trials)
        return Found(winner, origin.protocol, starts, max(hits, 1))
