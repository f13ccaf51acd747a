"""Evaluate generated systems in ways that must agree: python -m benchmarks.invariance

A refusal is counted, and a disagreement is a failure.
"""

import argparse
import collections
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import generated as forms
from benchmarks.generated import Case
from lorentz_gym import LorentzGymError, evaluate_protocol
from lorentz_gym.physics.density.cells.pair import Cells
from lorentz_gym.physics.density.fitting import STANDARD
from lorentz_gym.physics.density.orbit import confirmed_orbit
from lorentz_gym.physics.survey import survey

# Of a value's size and a tenth of kT. Two dimensions are computed less finely.
ON_DENSITY = (1e-4, 1e-3)
ON_PARTICLES, SIGMAS = 5e-3, 4
PARTICLES = 16_384


class Outcome(NamedTuple):
    way: str
    excess: float  # the gap from the plain density's value, over what is allowed
    refusal: str = ""


def _on_density(case: Case) -> tuple[float, float]:
    return evaluate_protocol(case.system, case.protocol, split=False).value, 0.0


def _on_cells(case: Case) -> tuple[float, float]:
    system, tolerance = case.system, STANDARD[len(case.coordinates) - 1]
    cells = Cells.fitting(survey(system, case.controls), tolerance, case.controls)
    return confirmed_orbit(system, case.protocol, cells).value, 0.0


def _on_particles(case: Case) -> tuple[float, float]:
    result = evaluate_protocol(case.system, case.protocol, backend="particles", particles=PARTICLES)
    return result.value, result.stderr


Way = tuple[Callable[[Case], Case], Callable[[Case], tuple[float, float]]]
WAYS: dict[str, Way] = {
    "split row": (forms.with_split_row, _on_density),
    "shifted": (forms.shifted, _on_density),
    "SI units": (forms.in_units, _on_density),
    "cells": (lambda case: case, _on_cells),
    "particles": (lambda case: case, _on_particles),
    "idle": (forms.with_idle, _on_density),
    "rotated": (forms.rotated, _on_density),
    "particles, two idle": (lambda case: forms.with_idle(case, 2), _on_particles),
    "particles, rotated, idle": (lambda case: forms.with_idle(forms.rotated(case)), _on_particles),
    "particles, shifted": (forms.shifted, _on_particles),
    "particles, SI units": (forms.in_units, _on_particles),
}


def applies(way: str, case: Case) -> bool:
    free = all(entry.keys() <= {"force"} for entry in case.coordinates.values())
    if "mass" in case.coordinates["x"] and way in ("cells", "idle"):
        return False
    return (free or "rotated" not in way) and (way != "idle" or len(case.coordinates) == 1)


def outcomes(case: Case, ways: list[str]) -> Iterator[Outcome]:
    try:
        expected = _on_density(case)[0]
    except LorentzGymError as error:
        yield Outcome("density", 0, str(error))
        return
    size = abs(expected) + 0.1 * case.system.thermal_value(case.protocol.duration)
    for way in ways:
        rewrite, evaluate = WAYS[way]
        other = rewrite(case)
        try:
            value, stderr = np.array(evaluate(other)) / other.unit
        except LorentzGymError as error:
            yield Outcome(way, 0, str(error))
            continue
        if stderr:
            allowed = SIGMAS * stderr + ON_PARTICLES * abs(expected)
        else:
            allowed = ON_DENSITY[len(other.coordinates) - 1] * size
        yield Outcome(way, abs(value - expected) / allowed)


def ways_for(seed: int, case: Case) -> list[str]:
    """The quick ways, and in turn one of the slow ones: each new formula compiles a kernel."""
    quick, slow = (
        [w for w in ways if applies(w, case)] for ways in (list(WAYS)[:4], list(WAYS)[4:])
    )
    if len(case.coordinates) == 2:
        quick = [quick[seed // len(forms.KINDS) % 4]]
    return [*quick, slow[(seed + seed // len(forms.KINDS)) % len(slow)]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=203)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(args.first_seed, args.first_seed + args.systems):
        case, began, words = forms.generated(seed), time.process_time(), []
        for way, excess, refusal in outcomes(case, ways_for(seed, case)):
            verdict = "refused" if refusal else "right" if excess <= 1 else "WRONG"
            counts[verdict] += 1
            words.append(f"{way}: {verdict} ({refusal or f'{excess:.2f}'})")
        print(f"{case.name} [{time.process_time() - began:.0f} s]", *words, sep="; ", flush=True)
    print(f"{args.systems} systems:", ", ".join(f"{n} {word}" for word, n in counts.items()))
    return int(counts["WRONG"] > 0)


if __name__ == "__main__":
    sys.exit(main())
