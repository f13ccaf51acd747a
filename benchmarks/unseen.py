"""Train on systems that no setting was chosen on: python -m benchmarks.unseen

Each has one seed, so this shows whether the recipe carries over, and not its spread.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.markdown import markdown_table
from lorentz_gym import System, load_system, train

SEED, AGENTS = 8001, ("gradient", "ppo")
_ODD = {"mobility": 0.6, "kT": 1.4}
SYSTEMS = {
    "ActiveBrownian at speed 9, with a clock of 140 steps": load_system(
        "ActiveBrownian", speed=9, steps=140
    ),
    "F1Synthesis with lower barriers and a clock of 50 steps": load_system(
        "F1Synthesis", barrier=3, steps=50, **_ODD
    ),
    "a rotor with four barriers, whose two controls lie in a box": System(
        potential="1.5*cos(4*x + 1) - a*cos(x) - b*sin(x)",
        parameters={"dt": 0.06, "steps": 100, **_ODD},
        coordinates={"x": {"period": "2*pi", "force": -5}},
        controls=[{"names": ["a", "b"], "low": [-6, -9], "high": [8, 7], "start": [3, 0]}],
    ),
    "a quartic trap that is moved and stiffened": System(
        potential="k*(x - centre)^4/4",
        parameters={"dt": 0.03, "steps": 40, **_ODD},
        coordinates={"x": {}},
        controls=[
            {"names": ["centre", "k"], "low": [-1, 0.5], "high": [4, 6]}
            | {"start": [0, 1], "end": [2, 4]}
        ],
    ),
}


def skills() -> Iterator[tuple[str, ...]]:
    yield "skill on", *(f"`{agent}`" for agent in AGENTS)
    for label, system in SYSTEMS.items():
        with tempfile.TemporaryDirectory() as folder:
            runs = [train(system, Path(folder, a), agent=a, seed=SEED, threads=1) for a in AGENTS]
        yield label, *(f"{run.result['skill']:.3f}" for run in runs if run.result)


if __name__ == "__main__":
    print(markdown_table(skills()))
