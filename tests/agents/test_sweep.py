import csv
import multiprocessing
import threading
import time

import pytest

from lorentz_gym import InputError, load_run, load_system
from lorentz_gym.agents.sweep import Job, expand, sweep
from support import ROOT, line_system, python

TINY = ("--agents", "es", "--steps", 5000, "--setting", "envs=8", "--workers", 1)


def test_a_sweep_covers_every_combination_and_resumes(command, tmp_path):
    words = ("sweep", "MovingTrap", *TINY, "--seeds", 4, "--set", "distance=1,2", "--out", "out")
    first = command(*words)["jobs"]
    assert [(job["parameters"], job["seed"]) for job in first] == [
        ("distance=1", 4),
        ("distance=2", 4),
    ]
    assert load_run(tmp_path / "out" / "MovingTrap-distance=2-es-seed4").system.end == 2
    assert command(*words)["jobs"] == first  # the seconds too, so nothing ran again
    assert (
        "other settings" in command(*words, "--observation", "clock", status=1)["jobs"][0]["error"]
    )


def test_a_dead_workers_job_is_retried_and_a_failed_job_costs_no_other(tmp_path):
    unconfined = line_system("k*x^2", {"force": "9*x"}, name="=1+1")
    jobs = [
        Job(load_system("Ring"), "es", 0, {"total_steps": 500_000}),
        Job(unconfined, "gradient", 0),
    ]
    others, killed = set(multiprocessing.active_children()), []

    def kill_the_first_worker():
        while not list(tmp_path.glob("Ring*/metrics.csv")):
            time.sleep(0.01)
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
            killed.append(worker)

    threading.Thread(target=kill_the_first_worker, daemon=True).start()
    good, bad = sweep(jobs, tmp_path, workers=1)
    assert len(killed) == 1 and good["steps"] >= 500_000 and not good["error"]
    assert "diverged" in bad["error"]
    with (tmp_path / "results.csv").open() as file:
        assert [row["system"] for row in csv.DictReader(file)] == ["Ring", "'=1+1"]


def test_a_mistake_in_any_job_stops_the_sweep_before_it_starts(tmp_path):
    with pytest.raises(InputError, match="kT is -1"):
        list(expand(["Ring"], ["es"], [0], {"kT": [1, -1]}, {}))
    with pytest.raises(InputError, match="2 jobs are called"):
        sweep(list(expand(["Ring"], ["es"], [0, 0], {}, {})), tmp_path, 1)


# A driver process joins, by its address, a Ray instance that this script has started.
ON_RAY = """
import subprocess, sys, time
from lorentz_gym.agents.cluster import loopback_ray

with loopback_ray(cpus=1) as address:
    import psutil  # Ray brings it

    print(address)
    words = f"sweep own.toml --agents es --seeds 0 1 --steps 3e5 --out out --ray {address}"
    driver = subprocess.Popen([sys.executable, "-m", "lorentz_gym.cli", *words.split()])
    workers = []
    while not workers and driver.poll() is None:
        time.sleep(0.1)
        children = psutil.Process().children(recursive=True)
        workers = [child for child in children if child.name().startswith("ray::_run_else")]
    workers[0].kill()
    sys.exit(driver.wait())
"""


def test_a_sweep_on_ray_survives_a_dead_worker_and_equals_a_local_one(tmp_path, command):
    (tmp_path / "own.toml").write_bytes(
        (ROOT / "physics/definition/systems/MovingTrap.toml").read_bytes()
    )
    printed = python("-c", ON_RAY, cwd=tmp_path)
    assert printed.startswith("127.0.0.1:") and "2 of 2 jobs finished" in printed
    local = command("sweep", "own.toml", "--agents", "es", "--seeds", 1, "--steps", 3e5)["jobs"][0]
    assert load_run(tmp_path / "out" / "own-es-seed1").result["value"] == local["value"]
