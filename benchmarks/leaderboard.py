"""Write the leaderboard into the docs from leaderboard.csv: python -m benchmarks.leaderboard"""

import csv
import re
import statistics
from collections import defaultdict
from pathlib import Path

from benchmarks.markdown import markdown_table
from lorentz_gym.physics.definition.built_in import BUILT_IN

ROOT = Path(__file__).parents[1]
AGENTS = ("gradient", "ppo", "sac", "es")
SECONDS_ALLOWED = 180
Results = dict[tuple[str, str], list[dict[str, str]]]


def target(system: str, agent: str) -> float:
    """For the median score of the seeds."""
    special = {("Ring", "ppo"): 0.995, ("ActiveOU", "ppo"): 0.8}
    return special.get((system, agent), 0.99 if agent == "gradient" else 0.95)


def _results() -> Results:
    results = defaultdict(list)
    with (ROOT / "benchmarks" / "leaderboard.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            results[row["system"], row["agent"]].append(row)
    return dict(results)


def _cell(results: Results, system: str, agent: str, detailed: bool) -> str:
    if not (rows := results.get((system, agent))):
        return ""
    scores, seconds = ([float(row[key]) for row in rows] for key in ("score", "seconds"))
    text = f"{statistics.median(scores):.{4 if detailed else 3}f}"
    if statistics.median(scores) < target(system, agent):
        text = f"**{text}, misses {target(system, agent)}**"
    if detailed:
        late = "**" * (max(seconds) > SECONDS_ALLOWED)
        text += f" ({min(scores):.3f} to {max(scores):.3f}; {late}{max(seconds):.0f} s{late})"
    return text


def _table(results: Results, detailed: bool) -> str:
    rows = [
        [name, *(_cell(results, name, agent, detailed) for agent in AGENTS)] for name in BUILT_IN
    ]
    return markdown_table([["system", *(f"`{agent}`" for agent in AGENTS)], *rows])


def updated_pages() -> dict[Path, str]:
    """Each page's text, with the table between its leaderboard markers made anew."""
    results, pages = _results(), {}
    for name, detailed in (("README.md", False), ("docs/training.md", True)):
        before, _, after = re.split(
            r"(?s)(?<=<!-- leaderboard -->\n)(.*)(?=<!-- end -->)",
            (ROOT / name).read_text(encoding="utf-8"),
        )
        pages[ROOT / name] = f"{before}{_table(results, detailed)}\n{after}"
    return pages


if __name__ == "__main__":
    for page, text in updated_pages().items():
        page.write_text(text, encoding="utf-8")
