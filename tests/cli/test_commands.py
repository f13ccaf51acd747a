import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lorentz_gym import Protocol, load_system
from lorentz_gym.cli import main
from lorentz_gym.reports.figures import aligned
from lorentz_gym.theory_baselines.paper.claims import CLAIMS
from lorentz_gym.theory_baselines.search.store import KNOWN_FOLDER
from support import EXAMPLES, ROOT, assert_within_errors, circle, python

QUICK = ("--agent", "es", "--steps", 30_000, "--setting", "envs=8")
FIXTURE = ROOT / "tests" / "data" / "run-format-1"


def test_list(command):
    systems = command("list")["systems"]
    assert len(systems) == 10 and systems[1]["parameters"]["barrier"] == 4
    assert command("list", EXAMPLES / "double_well.toml")["systems"][0]["kind"] == "transition"


def test_train_py_prints_the_table_and_writes_a_self_contained_report(tmp_path):
    printed = python(ROOT / "train.py", "--steps", 4096, cwd=tmp_path)
    for row in ("ppo", "Lorentz, played", "best known", "constant speed +3.95588", "bound +4"):
        assert re.search(f"^{row}", printed, re.MULTILINE)
    page = (tmp_path / "runs" / "Ring-ppo-seed0" / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 3 and "href" not in page


def test_train_then_evaluate_compare_and_render(command, tmp_path):
    first, second = (command("train", "RingTransition", *QUICK, "--seed", seed) for seed in (0, 0))
    assert first["run"] != second["run"] and {"value", "score", "seconds"} <= first.keys()
    evaluated = command("evaluate", "RingTransition", first["run"])
    assert evaluated["value"] == first["value"] and evaluated["ledger"]["q_ex"] > 0
    learned = Path(first["run"]) / "protocol.csv"
    assert command("evaluate", "RingTransition", learned)["value"] == pytest.approx(
        first["value"], abs=1e-5
    )
    command("solve", "RingTransition", "--out", "solved")
    compared = command("compare", "RingTransition", first["run"], second["run"], "solved/best.csv")
    assert [e["score"] for e in compared["entries"]] == pytest.approx(
        [first["score"], second["score"], 1]
    )
    assert compared["spread"][0]["runs"] == 2 and Path(compared["report"]).exists()
    assert command("render", "RingTransition", first["run"], "--out", "a.gif")["frames"] == 20
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 20
    assert "will not be overwritten" in command(
        "render", "RingTransition", learned, "--out", "a.gif", status=2
    )
    assert "does not have" in command("export", first["run"], status=2)


def test_what_solve_writes_evaluates_to_what_it_states(command):
    solved = command("solve", "LorentzGym/F1Motor-v0", "--out", "out", "--free-period")
    assert solved["bound"] == 4 and solved["lorentz"]["predicted"] < solved["lorentz"]["played"]
    for name in ("lorentz", "best", "best_free_period"):
        result = command("evaluate", "F1Motor", f"out/{name}.csv")
        assert result["value"] == pytest.approx(solved[name]["played"], abs=1e-7)
    assert list(result["ledger"]) == ["w_out", "w_nc", "q_out", "w_rev", "q_ex", "q_hk"]
    sampled = command(
        "evaluate",
        "F1Motor",
        "out/best.csv",
        "--backend",
        "particles",
        "--particles",
        5000,
        "--work-out",
        "w.csv",
    )
    assert_within_errors(sampled["value"], sampled["stderr"], solved["best"]["played"], 0.003)
    work = np.loadtxt("w.csv", skiprows=1)
    assert len(work) == 5000 and work.mean() == pytest.approx(sampled["value"] * 4 * 4.5)


def test_geometry_at_a_point_from_samples_and_as_maps(command):
    words = (
        "geometry",
        "Ring",
        "--at",
        "a=4",
        "--at",
        "b=0",
        "--set",
        "torque=3",
        "--set",
        "mobility=0.7",
        "--set",
        "kT=1.3",
    )
    exact, sampled = command(*words), command(*words, "--samples")
    assert exact["housekeeping"] == pytest.approx(2.25266746) and exact["stderr"] is None
    assert_within_errors(
        sampled["one_form_qs"], sampled["stderr"]["one_form_qs"], exact["one_form_qs"]
    )
    for name in ("Gyrator", "StiffeningTrap"):
        with Image.open(command("geometry", name, "--out", name)["figure"]) as image:
            assert len(image.getcolors(2**20)) > 100


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_claim_of_the_paper_holds(claim, command, tmp_path):
    checks = command("reproduce", claim, "--out", "paper")["claims"][claim]
    assert checks and all(check["holds"] for check in checks), checks
    assert (tmp_path / "paper" / f"{claim}.png").exists()


def test_regenerate_finds_what_is_shipped(command):
    (path,) = command("regenerate", "MovingTrap", "--out", "known")["files"]
    fresh, shipped = (
        json.loads(p.read_text()) for p in (Path(path), KNOWN_FOLDER / "MovingTrap.json")
    )
    assert fresh["fingerprint"] == shipped["fingerprint"]
    assert np.array(fresh["best"]["controls"]) == pytest.approx(
        np.array(shipped["best"]["controls"]), abs=0.02
    )


def test_settings_come_from_a_file_and_the_command_line_wins(command, tmp_path):
    (tmp_path / "mine.toml").write_text("sigma = 0.2\nenvs = 12\nhidden = [3, 2]\n")
    folder = command("train", "MovingTrap", *QUICK, "--settings", "mine.toml", "--threads", 1)[
        "run"
    ]
    settings = json.loads((Path(folder) / "run.json").read_text())["settings"]
    assert (settings["sigma"], settings["envs"], settings["hidden"]) == (0.2, 8, [3, 2])


def test_a_users_text_stays_text(command, tmp_path):
    text = (ROOT / "physics/definition/systems/MovingTrap.toml").read_text().split("\n", 1)[1]
    name = r"../<script>$\nonsense{$"
    (tmp_path / "s.toml").write_text(
        f"name = '{name}'\ndescription = '<img src=x> {{{{ 7*7 }}}}'\n{text}"
    )
    result = command("train", "s.toml", *QUICK)
    page = Path(result["report"]).read_text(encoding="utf-8")
    assert Path(result["run"]).parent == Path("runs")
    assert (
        "&lt;script&gt;" in page
        and "<script>" not in page
        and "&lt;img src=x&gt; {{ 7*7 }}" in page
    )
    shutil.copy(Path(result["run"]) / "protocol.csv", "=SUM(1).csv")
    command("compare", "s.toml", "=SUM(1).csv", "--out", "both")
    assert Path("both/comparison.csv").read_text().splitlines()[1].startswith("'=SUM(1).csv,")
    assert command("render", "s.toml", "=SUM(1).csv")["frames"] == 100


def test_cycles_are_aligned_in_phase():
    ring = load_system("Ring")
    reference = circle(ring, 6)
    shifted = Protocol(np.roll(reference.controls, 23, axis=0), ring.dt)
    assert aligned(ring, shifted, reference).controls == pytest.approx(reference.controls)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solv Ring", "Did you mean 'solve'"),
        ("solve Rng", "Did you mean 'Ring'"),
        ("solve", "required: ENV"),
        ("solve Ring --free-perod", "did you mean --free-period"),
        ("solve Ring --set kT=-1", "kT is -1"),
        ("solve Ring --set kT=nan", "kT is nan"),
        ("solve Ring --set kT=warm", "'warm', which is not a finite number"),
        ("solve Ring --set kT", "NAME=VALUE"),
        ("solve Ring --set steps=1e9", "past the limit"),
        ("solve MovingTrap --free-period", "no period to free"),
        ("solve missing.toml", "Cannot read missing.toml"),
        ("solve file.csv", "not valid TOML"),
        ("solve Vortex --out file.csv/out", "Cannot write to the folder"),
        ("train --out file.csv/out", "Cannot write to the folder"),
        ("train --resume nowhere", "is not a run"),
        ("evaluate Ring file.csv", "file.csv, row 2: a = 9, b = 0 is outside"),
        ("evaluate Ring file.csv --clip --backend densty", "Did you mean 'density'"),
        ("evaluate Ring file.csv --clip --backend particles --particles 1e12", "past the limit"),
        (f"evaluate Vortex {FIXTURE}", "trained on Ring"),
        ("geometry Ring --at a=1", "Add --at b=VALUE"),
        ("geometry StiffeningTrap --at k=-1", "does not confine"),
        ("reproduce rings", "Did you mean 'ring'"),
    ],
)
def test_a_mistake_exits_2_with_one_message(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file.csv").write_text("t,a,b\n0,9,0\n")
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("error: ") == 1 and message in err
