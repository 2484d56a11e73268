"""`train`, `evaluate` and `sweep` on simulators whose true plant is known here, and not to them."""

import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from plants import PLANTS

from cclqr_gym import Controller, score, solve

slow = pytest.mark.slow
TRAIN = "train", "--out", "run"


def results(folder="run"):
    return json.loads(Path(folder, "results.json").read_text())


def assert_near_the_optimum(problem, share=0.02, folder="run", **goal):
    found = score(problem, Controller.load(folder))
    assert found.risk <= problem.deltas and found.cost < (1 + share) * solve(problem, **goal).score.cost


@slow
def test_train_evaluate_and_export(on, cclqr, scalar):
    status, printed, _ = on("Plain", *TRAIN, "--delta", "1%", "--affine", "--steps", "6e4", workers=2)
    assert (
        status == 0 and "SYSID on task" in printed and "steps a second in 2 process" in printed and " left" in printed
    )
    assert_near_the_optimum(scalar.with_delta(0.01), 0.04, affine=True)
    assert results()["verdict"]["met"] and results()["steps"] < 1.02 * 6e4 and results()["check_steps"] > 0

    cclqr("solve", "--problem", "uav", "--out", "uav")
    assert "has 4 outputs and 2 inputs" in on("Plain", "evaluate", "uav")[2]
    assert "needs a model" in on("Plain", "evaluate", "lqr")[2]
    (found,), exact = (
        json.loads(on("Plain", "evaluate", "run", "--json", "--steps", "5e4")[1]),
        score(scalar, Controller.load("run")),
    )
    assert found["cost_ci"][0] < exact.cost < found["cost_ci"][1] and found["exact_cost"] is None
    assert found["risk_ci"][0][0] < exact.risk < found["risk_ci"][0][1]
    assert cclqr("export", "run", "--out", "law.py")[::2] == (0, "")
    assert runpy.run_path("law.py")["step"]([1.5]) == pytest.approx(Controller.load("run").predict([1.5])[0])


@slow
def test_only_the_command_line_runs_a_simulator(on, cclqr):
    Path("marking.py").write_text(f"open('ran', 'w').close()\n{PLANTS.read_text()}")
    assert on("marking.py:Plain", *TRAIN, "--lam", 1, "--steps", 2000)[0] == 0
    Path("ran").unlink()
    for arguments in (("evaluate", "run"), ("train", "--problem", "run"), ("solve", "--problem", "run")):
        status, _, errors = cclqr(*arguments)
        assert status == 2 and "--simulator" in errors
    assert cclqr(*TRAIN, "--resume", "--lam", 1)[0] == 2 and cclqr("export", "run", "--out", "law.h")[0] == 0
    assert "simulator" in on("Plain", *TRAIN, **{"simulator": "marking.py:Plain"})[2] and not Path("ran").exists()


@slow
@pytest.mark.parametrize("source", ["registered", "mine:Plain-v0", "Episodic", "Legacy", "SelfSeeded"])
def test_ways_to_name_seed_and_end_a_simulator(source, on, scalar, monkeypatch):
    Path("installed").mkdir()
    Path("installed/mine.py").write_text("raise ImportError('the working folder comes first')")
    monkeypatch.syspath_prepend("installed")
    Path("mine.py").write_text(PLANTS.read_text())
    status, _, errors = on(source, *TRAIN, "--steps", "1e4", workers=1 + (source == "SelfSeeded"))
    assert status == 0 and ("same noise" in errors) == (source == "SelfSeeded")
    assert_near_the_optimum(scalar)


@slow
@pytest.mark.parametrize(
    ("source", "reason"),
    [("Brief", "episodes are too short"), ("Failing", "ended an episode"), ("Silent", "identical")],
)
def test_where_a_risk_cannot_be_known_nothing_is_claimed(source, reason, on):
    status, printed, errors = on(source, *TRAIN, "--steps", "5000", "--delta", "30%")
    assert status == 3 and not results()["verdict"]["met"] and reason in printed + errors


@slow
def test_a_hidden_state_gets_a_window(on, scalar):
    late = scalar.replace(delay=1).with_delta(0.12)
    assert on("Lagging", *TRAIN, "--steps", "3e4", "--delta", "12%")[0] == 0 and results()["history"] == 1
    assert_near_the_optimum(late)


@slow
def test_the_operating_input_is_found(on, scalar):
    limit = {"output": "x", "upper": 12, "delta": 0.1}
    status, _, errors = on("Leaking", *TRAIN, "--steps", "1e4", target=10, constraints=limit)
    assert status == 0 and "holds the target" in errors
    assert results()["operating_input"] == pytest.approx([2], abs=0.06) and results()["steps"] > 1.3e4
    assert_near_the_optimum(scalar.replace(A=0.8, target=10, constraints={"q": 1, "epsilon": 12, "delta": 0.1}))


@slow
@pytest.mark.parametrize(("target", "is_far"), [(10, False), (100, True)])
def test_a_target_that_is_out_of_reach_is_pointed_out(target, is_far, on):
    task = {"target": target, "operating_input": 2, "input_limit": 4}  # the full input holds it at 20
    status, printed, errors = on("Leaking", *TRAIN, "--lam", 0, "--steps", "1e4", **task)
    assert status == 0 and ("does not reach its target: x stays near" in printed + errors) == is_far


@slow
@pytest.mark.parametrize(("algo", "steps", "share"), [("npg", 1e5, 0.03), ("gnpg", 1e5, 0.03), ("ddpg", 3e4, 0.3)])
def test_the_other_learners(algo, steps, share, on, scalar):
    assert on("Plain", *TRAIN, "--algo", algo, "--steps", steps, "--delta", "10%")[0] == 0
    assert_near_the_optimum(scalar.with_delta(0.1), share)


@slow
def test_after_a_fault_the_run_resumes_as_if_there_had_been_none(on):
    arguments = "train", "--steps", "2e4", "--out"
    assert on("Fragile", *arguments, "whole")[0] == 0
    Path("broken").write_text("15000")
    status, _, errors = on("Fragile", *arguments, "run")
    assert status == 2 and "--resume" in errors
    assert "plants.py:Fragile failed in a step with the input" in errors and "no flow (plants.py, line" in errors
    Path("broken").unlink()
    status, printed, _ = on("Fragile", *arguments, "run", "--resume")
    assert status == 0 and "resuming at" in printed and results()["verdict"] == results("whole")["verdict"]
    np.testing.assert_array_equal(Controller.load("run").K, Controller.load("whole").K)
    assert "simulator = plants.py:Fragile" in on("Plain", *arguments, "run", "--resume")[2]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Undefined", "plants.py:Undefined returned NaN for 'x'"),
        pytest.param("Exiting", "plants.py:Exiting crashed its process, with status 7", marks=slow),
        pytest.param("Missing", "has no class or function 'Missing'; it has Plain, registered", marks=slow),
        pytest.param("Nothing-v0", "there is no simulator Nothing-v0", marks=slow),
        pytest.param("nowhere:Plain-v0", "No module named 'nowhere'", marks=slow),
        pytest.param("nowhere.py:Plain", "nowhere.py does not exist", marks=slow),
        pytest.param(PLANTS, "as in plants.py:NAME", marks=slow),
    ],
)
def test_a_simulator_that_cannot_run_is_named_and_leaves_nothing(source, message, on):
    status, _, errors = on(source, *TRAIN)
    assert status == 2 and message in errors and not Path("run").exists()


def test_flags_that_do_not_fit(cclqr, on):
    assert "needs --problem" in cclqr("train", "--simulator", "Pendulum-v1")[2]
    assert "is for --simulator" in cclqr("train", "--workers", 2)[2]
    assert "takes none of --critic" in on("Plain", "train", "--critic", "mlp")[2]
    assert "needs a model" in on("Plain", "sweep", "--methods", "clqr")[2]


@slow
def test_a_sweep(on, scalar):
    arguments = "sweep", "--lam", 0, 50, "--steps", "1e4", "--evaluation-steps", "2e4", "--out", "grid"
    assert on("Plain", *arguments)[0] == 0
    with Path("grid/results.csv").open(encoding="utf-8-sig") as file:
        for row, lam in zip(csv.DictReader(file), (0, 50), strict=True):
            assert float(row["cost"]) == pytest.approx(solve(scalar, lam=lam).score.cost, rel=0.04)
    stored = {path: path.stat().st_mtime_ns for path in Path("grid/results").iterdir()}
    assert on("Plain", *arguments)[0] == 0 and all(path.stat().st_mtime_ns == then for path, then in stored.items())
    assert on("Undefined", *arguments)[0] == 3


@slow
def test_the_tank_whose_pump_saturates(cclqr):
    examples = Path(__file__).parents[2] / "examples"
    plant = "--simulator", f"{examples / 'tank.py'}:Tank", "--problem", examples / "tank_task.toml", "--workers", 2
    assert cclqr(*TRAIN, *plant, "--affine", "--steps", "6e5", "--test-steps", "4e6")[0] == 0
    advance, controller = runpy.run_path(str(examples / "tank.py"))["advance"], Controller.load("run")
    ((k1, k2),), (offset,), state, costs, hits = controller.K.tolist(), controller.offset.tolist(), (1.0, 20.0), 0, 0
    for draw in (6 * np.random.default_rng(0).standard_normal(steps := 2_000_000)).tolist():
        u = min(max(offset - k1 * state[0] - k2 * state[1], 0), 40)
        costs += 100 * (state[0] - 1) ** 2 + 0.01 * (u - 20) ** 2
        hits += (state := advance(*state, u, draw))[0] >= 1.15
    assert hits / steps <= 0.03 and costs / steps < 1.1 * 1.4155  # that of benchmarks/simulators.py's direct search
