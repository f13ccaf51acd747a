"""The manual's examples run, and its generated tables are current."""

import inspect
import re
import shlex
import shutil

import gymnasium as gym
import pytest

import lorentz_gym
from benchmarks import leaderboard_pages
from lorentz_gym import theory_baselines
from lorentz_gym.cli.arguments import parse
from support import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These take minutes, so they are only parsed. Other tests run each of the commands in small.
LONG = ("train", "sweep", "reproduce", "regenerate", "compare", "export")


def blocks(page):
    return re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, command, tmp_path, monkeypatch):
    monkeypatch.setattr(gym.envs.registration, "registry", dict(gym.registry))
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
        elif named := re.match(r"# (\S+\.toml)\n", code):
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
        for line in re.findall(r"^lorentz-gym (.*)", code, re.MULTILINE):
            words = shlex.split(line, comments=True)
            assert parse(words) if words[0] in LONG else command(*words)
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_leaderboard_is_that_of_the_committed_results():
    for page, text in leaderboard_pages.updated_pages().items():
        assert page.read_text(encoding="utf-8") == text


@pytest.mark.parametrize("package", [lorentz_gym, theory_baselines], ids=lambda p: p.__name__)
def test_every_public_name_explains_its_arguments_and_members(package):
    for name in package.__all__:
        found = getattr(package, name)
        assert found.__doc__, name
        if inspect.isclass(found) and issubclass(found, Exception):
            continue
        text = " ".join(each.__doc__ or "" for each in getattr(found, "__mro__", [found]))
        assert all(f"{word}:" in text for word in inspect.signature(found).parameters), name
        for key in (key for key in vars(found) if key[0] != "_"):
            member = getattr(found, key)
            if callable(member) or isinstance(member, property):
                assert inspect.getdoc(member), (name, key)
