"""Derive all that follows from leaderboard.csv: python -m benchmarks.leaderboard

That is each run's skill and score against today's references, the baselines that ship in the
package, and the tables in the docs.
"""

import re
import statistics
from pathlib import Path

from benchmarks.markdown import markdown_table
from lorentz_gym import load_system
from lorentz_gym.agents.scoring import baselines
from lorentz_gym.agents.scoring.aggregate import interquartile_mean
from lorentz_gym.agents.scoring.baselines import CONSTANT_SPEED, LORENTZ, Row
from lorentz_gym.physics.definition.built_in import BUILT_IN
from lorentz_gym.runtime.files import write_csv
from lorentz_gym.theory_baselines import solve

ROOT = Path(__file__).parents[1]
RUNS = ROOT / "benchmarks" / "leaderboard.csv"
AGENTS = ("gradient", "ppo", "sac", "es")
ENTRANTS = (CONSTANT_SPEED, LORENTZ, *AGENTS)
SECONDS_ALLOWED = 180
FIRST_TEN = BUILT_IN[:10]  # on which every entrant of the aggregate has runs


def target(system: str, agent: str) -> float:
    """For the median score of the seeds."""
    special = {("Ring", "ppo"): 0.995, ("ActiveOU", "ppo"): 0.8}
    if load_system(system).feedback.particles:
        return 0.97
    return special.get((system, agent), 0.99 if agent == "gradient" else 0.95)


def rescore() -> None:
    """Rewrite both CSV files. No value of a run changes."""
    runs, simple = baselines.read_rows(RUNS), []
    for name in BUILT_IN:
        system = load_system(name)
        solution = solve(
            system, free_period=not (system.is_transition or system.feedback.particles)
        )
        scale = baselines.scale_of(system, solution)
        runs = [baselines.rescored(row, scale) if row["system"] == name else row for row in runs]
        simple += baselines.simple_rows(system, solution)
    write_csv(RUNS, runs)
    write_csv(baselines.SHIPPED, simple + runs)


def _of(rows: list[Row], system: str, agent: str | None = None) -> list[Row]:
    return [row for row in rows if row["system"] == system and agent in (None, row["agent"])]


def _cell(rows: list[Row], detailed: bool) -> str:
    if not rows:
        return ""
    skills, agent = [row["skill"] for row in rows], rows[0]["agent"]
    text = f"{statistics.median(skills):.{4 if detailed else 3}f}"
    if agent not in AGENTS:
        return text
    score, wanted = (
        statistics.median(row["score"] for row in rows),
        target(rows[0]["system"], agent),
    )
    if score < wanted:
        text = f"**{text}, misses {wanted}**"
    if detailed:
        seconds = max(row["seconds"] for row in rows)
        late = "**" * (seconds > SECONDS_ALLOWED)
        text += f" ({min(skills):.3f} to {max(skills):.3f}; {late}{seconds:.0f} s{late})"
    return text


def _overall(rows: list[Row], agent: str, detailed: bool) -> str:
    skills = [[row["skill"] for row in _of(rows, name, agent)] for name in FIRST_TEN]
    if not all(skills):
        return ""
    mean, low, high = interquartile_mean(skills)
    interval = f" ({low:.4f} to {high:.4f})" if detailed and low is not None else ""
    return f"{mean:.{4 if detailed else 3}f}{interval}"


def _table(rows: list[Row], detailed: bool) -> str:
    header = ["skill on", *(f"`{name}`" if name in AGENTS else name for name in ENTRANTS)]
    lines = [
        [
            name + " (warm-up)" * baselines.is_warm_up(_of(rows, name)),
            *(_cell(_of(rows, name, agent), detailed) for agent in ENTRANTS),
        ]
        for name in BUILT_IN
    ]
    overall = [
        "interquartile mean, first ten",
        *(_overall(rows, agent, detailed) for agent in ENTRANTS),
    ]
    return markdown_table([header, *lines, overall])


def updated_pages() -> dict[Path, str]:
    """Each page's text, with the table between its leaderboard markers made anew."""
    rows, pages = baselines.read_rows(baselines.SHIPPED), {}
    for name, detailed in (("README.md", False), ("docs/benchmark.md", True)):
        before, _, after = re.split(
            r"(?s)(?<=<!-- leaderboard -->\n)(.*?)(?=<!-- end -->)",
            (ROOT / name).read_text(encoding="utf-8"),
        )
        pages[ROOT / name] = f"{before}{_table(rows, detailed)}\n{after}"
    return pages


if __name__ == "__main__":
    rescore()
    for page, text in updated_pages().items():
        page.write_text(text, encoding="utf-8")
