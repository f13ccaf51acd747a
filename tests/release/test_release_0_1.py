"""Release 0.1.0 (commit 1c32ee1), held in place. Never edit this file or its data to make it pass.

Everything in tests/data/release-0.1 was written by that commit. Later releases may add names,
optional arguments, flags and keys. They may take none away.
"""

import importlib
import inspect
import json
import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import PPO, SAC

import lorentz_gym
from lorentz_gym.cli import main
from support import ROOT

DATA = ROOT / "tests" / "data" / "release-0.1"
AGENTS = ("ppo", "sac", "gradient", "es")


def stored(name):
    return json.loads((DATA / f"{name}.json").read_text(encoding="utf-8"))


def find(path):
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def test_every_public_name_takes_its_released_arguments():
    for path, released in stored("signatures").items():
        found = find(path)
        if released is None:
            continue
        now = inspect.signature(found).parameters
        for position, (name, kind, default) in enumerate(released):
            where = f"{path}({name})"
            assert name in now and now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD"), where
            if "POSITIONAL" in kind:
                assert list(now)[position] == name, where
            if default == "some":
                assert now[name].default is not inspect.Parameter.empty, where
            elif default is not None:  # None may come to stand for "not given"
                assert repr(now[name].default) in (default, "None"), where
        for name in now.keys() - {name for name, _, _ in released}:
            optional = now[name].default is not inspect.Parameter.empty
            assert optional or now[name].kind.name.startswith("VAR"), f"{path}({name}) is required"


def test_systems_and_environments_keep_their_attributes():
    attributes, env = stored("attributes"), gym.make("LorentzGym/Ring-v0").unwrapped
    objects = {"system": env.system, "env": env, "envs": gym.make_vec("LorentzGym/Ring-v0", 2)}
    for kind, names in attributes.items():
        assert [name for name in names if not hasattr(objects[kind], name)] == []


@pytest.mark.parametrize("name", stored("flags"))
def test_a_command_keeps_its_flags(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) >= set(stored("flags")[name])


def key_paths(data, prefix=""):
    if isinstance(data, list):
        return key_paths(data[0], prefix) if data else set()
    if not isinstance(data, dict):
        return set()
    return {f"{prefix}{key}" for key in data}.union(
        *(key_paths(value, f"{prefix}{key}.") for key, value in data.items())
    )


@pytest.mark.parametrize("line", stored("keys"))
def test_a_command_keeps_its_json_keys(line, command, tmp_path):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    assert key_paths(command(*line.split())) >= set(stored("keys")[line])


def first_steps(env):
    """Each row is an observation, the reward and the four energies."""
    observation, info = env.reset(seed=5)
    rows, reward = [], 0.0
    for action in np.random.default_rng(1).uniform(-0.6, 0.6, (4, *env.action_space.shape)):
        rows.append(
            [*observation, reward, *(info[k] for k in ("w_out", "w_nc", "q_out", "energy"))]
        )
        observation, reward, _, _, info = env.step(action)
    return np.array(rows, float)


@pytest.mark.parametrize("case", stored("steps"))
def test_an_environment_keeps_its_spaces_substeps_and_random_stream(case):
    (env_id, backend), released = case.split(), stored("steps")[case]
    env = gym.make(env_id, backend=backend)
    assert env.unwrapped.substeps == released["substeps"]
    assert env.observation_space.high.tolist() == released["high"]
    assert env.action_space == gym.spaces.Box(-1, 1, (released["actions"],), np.float32)
    # Processors round differently. Another random stream would be off by about 0.03.
    assert first_steps(env) == pytest.approx(np.array(released["rows"]), rel=2e-4, abs=2e-4)


@pytest.mark.parametrize("name", stored("specs"))
def test_a_stored_spec_makes_the_same_environment(name):
    released = stored("specs")[name]
    spec = EnvSpec.from_json(released["spec"])
    assert first_steps(gym.make(spec)) == pytest.approx(np.array(released["rows"]), abs=2e-4)
    assert gym.make_vec(spec, 2).reset(seed=5)[0][0] == pytest.approx(
        released["rows"][0][:-5], abs=2e-4
    )


def test_a_stored_system_file_and_protocol_keep_their_value():
    system = lorentz_gym.load_system(DATA / "system.toml")
    protocol = lorentz_gym.read_protocol(DATA / "protocol.csv", system)
    ledger = lorentz_gym.evaluate_protocol(system, protocol).ledger
    for name, value in stored("ledger").items():
        assert getattr(ledger, name) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_run_opens_whole(agent):
    run, released = lorentz_gym.load_run(DATA / agent), stored("runs")[agent]
    description = json.loads((DATA / agent / "run.json").read_text(encoding="utf-8"))
    assert (run.agent, run.seed, run.versions) == (agent, 7, description["versions"])
    assert run.metrics == released["metrics"]
    assert dict(run.system.parameters) == description["system"]["parameters"]
    for name, value in description["settings"].items():
        assert np.array_equal(getattr(run.settings, name), value), name
    actions = run.predict(np.array(released["observations"], np.float32))[0]
    assert actions == pytest.approx(np.array(released["actions"]), abs=1e-6)
    if description["result"] is not None:
        assert run.result.items() >= description["result"].items() and len(run.protocol) > 0
        value = lorentz_gym.score_policy(run.system, run).value
        assert value == pytest.approx(description["result"]["value"], abs=1e-4)


@pytest.mark.parametrize("agent", AGENTS)
def test_an_unfinished_run_goes_on(agent, tmp_path):
    folder = shutil.copytree(DATA / f"{agent}-unfinished", tmp_path / "run")
    before = lorentz_gym.load_run(folder)
    assert before.result is None and 0 < before.steps < before.settings.total_steps
    after = lorentz_gym.resume(folder)
    assert after.metrics[: len(before.metrics)] == before.metrics
    assert after.result["steps"] >= before.settings.total_steps
    assert np.isfinite(after.result["score"])


@pytest.mark.parametrize(("agent", "algorithm"), [("ppo", PPO), ("sac", SAC)])
def test_an_exported_zip_loads_with_the_same_actions(agent, algorithm):
    released, model = stored("runs")[agent], algorithm.load(DATA / f"{agent}.zip")
    actions = model.predict(np.array(released["observations"], np.float32), deterministic=True)[0]
    assert actions == pytest.approx(np.array(released["actions"]), abs=1e-5)
