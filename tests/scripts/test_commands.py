import json
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cclqr_gym import Controller, load_problem, score, solve
from cclqr_gym.exact import reference


def test_the_main_job(cclqr):
    status, out, _ = cclqr("train", "--algo", "npg", "--lam", 10)
    (folder,) = Path("runs").iterdir()
    assert status == 0 and all(word in out for word in ("NPG", "LQR", "best linear", "Converged"))
    assert {"summary.png", "model.zip", "run.json", "results.json"} <= {path.name for path in folder.iterdir()}
    assert score(folder, Controller.load(folder), exploration=1).risk[0] == pytest.approx(0.168414, abs=0.005)
    assert len(EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("exact/gap_percent")) > 50

    status, out, _ = cclqr("evaluate", "lqr", "clqr", "mpc", folder, "--lam", 100, "--steps", 5000, "--json")
    lqr, clqr, mpc, learned = json.loads(out)
    assert lqr["risk"] > clqr["risk"] > mpc["risk"] and mpc["node_limit_hits"] == 0
    assert learned["cost_ci"][0] < learned["cost"] < learned["cost_ci"][1] and learned["name"] == str(folder)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --delta 10", "0.1 or 10%"),
        ("train --lam 1 --delta 0.1", "not allowed with"),
        ("train --lam -1", "must not be negative"),
        ("train --lam 1,2", "lam must be a list of 1"),
        ("train --steps 0", "at least 1"),
        ("train --step 5", "did you mean '--steps'"),
        ("train --algo ddpg --critic quadratic", "ddpg"),
        ("train --problem missing.toml", "missing.toml"),
        ("solve --method sdp --lam 1", "needs a delta"),
        ("evaluate lqrr", "did you mean 'lqr'"),
        ("evaluate runs/none", "cannot read"),
        ("", "COMMAND"),
    ],
)
def test_bad_flags(cclqr, arguments, message):
    status, out, err = cclqr(*arguments.split())
    assert (status, out, len(err.splitlines())) == (2, "", 1) and message in err
    assert not Path("runs").exists()


@pytest.mark.parametrize("method", ["riccati", "sdp", "npg", "gnpg"])
def test_every_method_of_solve(cclqr, method):
    status, out, _ = cclqr("solve", "--delta", "10%", "--method", method, "--out", "run")
    assert status == 0 and "86.9339" in out and "Price of safety" in out and "85.1849" in out
    assert score("uav", Controller.load("run")).cost == pytest.approx(86.93395, abs=1e-4)


def test_what_solve_says(cclqr, saved, scalar):
    assert "Slack" in cclqr("solve", "--problem", saved(scalar))[1]
    status, _, err = cclqr("solve", "--problem", saved(scalar), "--delta", 0.01)
    assert status == 3 and "2.275 %" in err and "--affine" in err
    assert "proven optimum among linear controllers" in cclqr("solve")[1]
    status, out, _ = cclqr("solve", "--problem", "uav-wind")
    assert (
        status == 0
        and "510.753" in out
        and "best linear controller found" in out
        and "proven" not in out
        and "489.926" in out
    )
    for flags in ["--gaussian"], ["--method", "gnpg"]:
        status, out, err = cclqr("solve", "--problem", "uav-wind", *flags)
        assert status == 3 and "assumes Gaussian" in out and "proven" not in out and "true risk is 2.18 %" in err


def test_a_finished_run_is_not_overwritten_unasked(cclqr):
    cclqr("solve", "--out", "run")
    Path("run/notes.txt").write_text("mine")
    before = Path("run/controller.json").read_text()
    for command in (["solve"], ["train"], ["train", "--resume"]):
        assert cclqr(*command, "--lam", 1, "--out", "run")[0] == 2
    assert Path("run/controller.json").read_text() == before
    assert cclqr("solve", "--lam", 1, "--out", "run", "--overwrite")[0] == 0
    assert Path("run/controller.json").read_text() != before and Path("run/notes.txt").exists()


def test_train_exits_3_when_delta_is_not_met(cclqr, saved, scalar):
    status, out, err = cclqr("train", "--problem", saved(scalar), "--delta", 0.01, "--steps", 5e5)
    assert status == 3 and "NOT MET" in out and "2.275 %" in err


def test_evaluate_reports_divergence_in_strict_json(cclqr):
    Controller([[-1, 0, 0, 0], [0, 0, 1, 1]]).save("bad.json")
    assert "diverges" in cclqr("evaluate", "lqr", "bad.json", "--steps", 1000)[1]
    (entry,) = json.loads(cclqr("evaluate", "bad.json", "--json")[1], parse_constant=pytest.fail)
    assert entry["diverged"] and entry["cost"] is None


def test_names_stay_text(cclqr, saved):
    problem = load_problem("dcdc").replace(name=r"../$\x{$", states=["[bold]a", "[/b]"])
    status, out, _ = cclqr("train", "--problem", saved(problem), "--lam", 1, "--steps", 1e5)
    assert status == 0 and "[bold]a" in out and len(list(Path("runs").glob("*/summary.png"))) == 1


def test_a_script_is_its_command_and_solve_loads_no_torch():
    script = Path(__file__).parents[2] / "scripts" / "solve.py"
    done = subprocess.run([sys.executable, "-X", "importtime", script], capture_output=True, text=True, check=True)
    assert "86.93395" in done.stdout and "torch" not in done.stderr


@pytest.mark.slow
def test_approximate_designs_claim_nothing(cclqr, saved, scalar):
    bounded = scalar.replace(noise={"low": -1, "high": 1}, constraints={"q": 1, "epsilon": 1.2, "delta": 0.01})
    assert "were the noise Gaussian" in cclqr("solve", "--problem", saved(bounded), "--gaussian")[2]
    status, out, _ = cclqr("sweep", "--methods", "clqr", "--problem", "uav-wind", "--workers", 1)
    assert status == 3 and "delta not met" in out
    weak = saved(scalar.replace(A=1.2, input_limit=1))
    status, out, err = cclqr("solve", "--problem", weak)
    assert status == 3 and "diverges" in err and "Slack" not in out
    assert cclqr("train", "--problem", weak, "--lam", 1, "--steps", 2e5)[0] in (2, 3)


@pytest.mark.parametrize("key", ["offset", "input_limit"])
def test_a_damaged_controller_is_not_exported(cclqr, key):
    Controller(1, 5, input_limit=9).save("c.json")
    Path("c.json").write_text(Path("c.json").read_text().replace(f'"{key}"', f'"{key}s"'))
    status, _, err = cclqr("export", "c.json", "--out", "c.py")
    assert status == 2 and key in err


@pytest.mark.parametrize("goal", [("--lam", 10), ("--delta", 1e-5), ("--problem", "uav-wind")])
def test_train_solves_for_the_optimum_once(cclqr, monkeypatch, goal):
    calls = []
    monkeypatch.setattr(reference, "solve", lambda *a, **k: calls.append(a) or solve(*a, **k))
    cclqr("train", *goal, "--steps", 1e5)
    assert len(calls) == 1


def test_what_simulation_cannot_confirm_is_not_passed(cclqr, saved, scalar):
    rare = saved(scalar.replace(input_limit=3, A=0.9, constraints={"q": 1, "epsilon": 9, "delta": 1e-9}))
    status, _, err = cclqr("solve", "--problem", rare, "--out", "run")
    assert status == 3 and "so small a delta needs a test of over 2,99" in err
    assert "did not show that it keeps delta" in cclqr("export", "run", "--out", "c.h")[2]


def test_a_test_that_passed_by_chance_is_overruled_by_the_model(cclqr, saved, scalar, monkeypatch):
    monkeypatch.setattr("cclqr_gym.certification.intervals.risk_interval", lambda *arguments: (0.0, 0.0))
    status, out, _ = cclqr("train", "--problem", saved(scalar), "--delta", 0.01, "--steps", 2e5, "--out", "run")
    assert status == 3 and "NOT MET" in out and not json.loads(Path("run/results.json").read_text())["verdict"]["met"]


def test_a_controller_for_another_order_of_states_is_refused(cclqr):
    Controller([[1, 1, 0, 0], [0, 0, 1, 1]], states=["x", "y", "vx", "vy"]).save("c.json")
    assert "in the order" in cclqr("evaluate", "c.json")[2]


@pytest.mark.slow
def test_a_plant_that_will_run_away_has_not_met_delta(cclqr, saved, scalar):
    status, out, _ = cclqr("train", "--problem", saved(scalar.replace(A=1.2, input_limit=2.5)), "--steps", 2e5)
    assert status == 3 and "NOT MET" in out and "limited inputs" in out
