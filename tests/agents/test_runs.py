"""Saving, loading, interrupting and resuming."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from stable_baselines3 import PPO, SAC

from lorentz_gym import InputError, load_run, resume, score_policy, train
from lorentz_gym.agents.export import export_zip
from lorentz_gym.agents.training import restored_learner
from support import ROOT, python

FIXTURE = ROOT / "tests" / "data" / "run-format-1"
SMALL = {
    "ppo": {"total_steps": 4096, "envs": 8, "n_steps": 32},
    "sac": {"total_steps": 1024, "envs": 4},
    "gradient": {"total_steps": 600, "horizon": 16, "lookahead": 4},
    "es": {"total_steps": 20_000, "envs": 8},
}
OBSERVATIONS = np.random.default_rng(0).uniform(-1, 1, (5, 10)).astype(np.float32)


def interrupt_at(share):
    return lambda steps, total, value: steps >= share * total and signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("agent", SMALL)
def test_ctrl_c_saves_and_resume_goes_on_with_the_whole_state(agent, tmp_path):
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        train("Ring", tmp_path, agent=agent, settings=SMALL[agent], watcher=interrupt_at(0.5))
    saved = load_run(tmp_path)
    assert saved.result is None and saved.steps >= SMALL[agent]["total_steps"] / 2
    learner = restored_learner(saved)
    assert learner.steps == saved.steps
    assert agent == "es" or any("exp_avg" in name for name in saved.checkpoint.state)
    for name, array in learner.state().items():
        if not name.endswith(("dones", "timeouts")):  # these mark where the episodes broke off
            np.testing.assert_equal(array, saved.checkpoint.state[name], name)
    if agent in ("ppo", "sac"):
        learner.update()
        optimiser = (learner.model.policy if agent == "ppo" else learner.model.actor).optimizer
        left = 1 - saved.steps / SMALL[agent]["total_steps"]
        assert optimiser.param_groups[0]["lr"] == pytest.approx(saved.settings.learning_rate * left)
    finished = resume(tmp_path)
    assert finished.metrics[: len(saved.metrics)] == saved.metrics
    assert finished.result["steps"] >= SMALL[agent]["total_steps"]


def test_a_killed_run_resumes(tmp_path, command):
    words = ["train", "--agent", "es", "--steps", "1e6", "--out", str(tmp_path / "run"), "--resume"]
    with subprocess.Popen([sys.executable, "-m", "lorentz_gym.cli", *words]) as process:
        metrics = tmp_path / "run" / "metrics.csv"
        while process.poll() is None and not (
            metrics.exists() and metrics.read_text().count("\n") > 4
        ):
            time.sleep(0.01)
        process.kill()
    killed = load_run(tmp_path / "run")
    assert 0 < killed.steps < 10**6
    assert "differs in its seed" in command(*words, "--seed", 4, status=2)
    assert command(*words)["score"] > 0.9
    assert load_run(tmp_path / "run").metrics[: len(killed.metrics)] == killed.metrics


LOAD = """
import json, pickle, sys
import numpy as np
import lorentz_gym
from lorentz_gym import load_run
def refuse(event, arguments):
    assert event != "pickle.find_class"
sys.addaudithook(refuse)
actions = load_run(sys.argv[1]).predict(np.array(json.loads(sys.argv[2]), np.float32))[0]
assert "torch" not in sys.modules
print(json.dumps(actions.tolist()))
"""


@pytest.mark.parametrize(("agent", "algorithm"), [("ppo", PPO), ("sac", SAC)])
def test_a_run_gives_the_same_actions_in_a_fresh_process_and_as_a_zip(agent, algorithm, tmp_path):
    run = train("Ring", tmp_path, agent=agent, settings=SMALL[agent])
    actions = run.predict(OBSERVATIONS)[0]
    assert (
        json.loads(python("-c", LOAD, tmp_path, json.dumps(OBSERVATIONS.tolist())))
        == actions.tolist()
    )
    export_zip(run, tmp_path / "model.zip")
    exported = algorithm.load(tmp_path / "model.zip").predict(OBSERVATIONS, deterministic=True)[0]
    assert exported == pytest.approx(actions, abs=1e-5)


@pytest.mark.parametrize("agent", SMALL)
def test_a_seed_gives_one_run(agent, tmp_path):
    first, second = (
        train("Ring", tmp_path / n, agent=agent, seed=3, settings=SMALL[agent]) for n in "ab"
    )
    assert first.result["value"] == second.result["value"]


def test_a_run_of_format_1_opens_whole():
    run = load_run(FIXTURE)
    assert (run.agent, run.seed, run.system.name, run.system.kT) == ("ppo", 1, "Ring", 1.3)
    assert run.metrics[-1]["steps"] == run.result["steps"] == restored_learner(run).steps
    assert score_policy(run.system, run).value == pytest.approx(run.result["value"], abs=1e-4)
    assert run.protocol.controls.shape[1] == 2 and "torch" in run.versions


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", lambda data: data[:200], r"run\.json is damaged or cut short"),
        (
            "run.json",
            lambda data: data.replace(b'"format": 1', b'"format": 2', 1),
            "format 2.*Upgrade",
        ),
        ("checkpoint.safetensors", lambda data: data[:-100], "safetensors is damaged or cut short"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(name, damage, message, tmp_path):
    path = shutil.copytree(FIXTURE, tmp_path / "run") / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load_run(path.parent)


def test_a_run_is_never_overwritten_or_trained_twice_at_once(tmp_path):
    def meddle(*_):
        with pytest.raises(InputError, match="Another process"):
            resume(tmp_path)

    train("Ring", tmp_path, agent="es", settings={"total_steps": 1}, watcher=meddle)
    with pytest.raises(InputError, match="never overwrites"):
        train("Ring", tmp_path)
