import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from honest_intervals import ONE_SIDED, assert_wide_enough
from scipy.signal import lfilter

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.exact.search.gaussian import has_mean
from cclqr_gym.fitting import fit
from cclqr_gym.fitting.design.bootstrap import BootstrapPlants, BootstrapRisks
from cclqr_gym.fitting.restating import MAX_NOISE_VALUES
from cclqr_gym.scripts.cli import main
from cclqr_gym.tables.logs import Log

ROOT = Path(__file__).parents[2]
BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "fit.py"))
OVEN = runpy.run_path(str(ROOT / "examples" / "oven_log.py"))
UAV = load_problem("uav")
UAV_TASK = BENCHMARK["task_of"](UAV)
TASK = {"states": "x", "inputs": "u", "Q": 1, "R": 1, "target": 45}
TASK["constraints"] = [{"state": "X", "upper": 46.6, "delta": 0.1}]


def uav_log(dither, rows=10_000):
    return BENCHMARK["record"](UAV, rows, dither, range(1))[0]


def tank_log(rows=4000, seed=0, noise=None):
    """x' = 0.8 x + 0.5 u + 4 + w, which u = 10 holds at 45."""
    rng = np.random.default_rng(seed)
    u, x = rng.normal(10, 3, rows), np.full(rows, 45.0)
    w = rng.standard_normal(rows) if noise is None else noise
    for t in range(rows - 1):
        x[t + 1] = 0.8 * x[t] + 0.5 * u[t] + 4 + w[t]
    return np.column_stack([x, u])


def fitted(values, task=TASK, **changes):
    return fit(Log.from_array(values), task | changes)


def warned(result, words):
    return any(words in note for note in result.notes)


@pytest.fixture
def command(tmp_path):
    def command(log, task, *flags):
        if isinstance(log, np.ndarray):
            np.savetxt(tmp_path / "log.csv", log, header="x,u", delimiter=",")
            log = tmp_path / "log.csv"
        if isinstance(task, dict):
            (tmp_path / "task.json").write_text(json.dumps(task))
            task = tmp_path / "task.json"
        return main(["fit", str(log), "--problem", str(task), "--out", str(tmp_path / "run"), *flags])

    return command


def test_the_uav_is_identified_with_no_spurious_set_point():
    result = fitted(uav_log(5.0), UAV_TASK)
    np.testing.assert_allclose(result.problem.A, UAV.A, atol=0.1)
    np.testing.assert_allclose(result.problem.B, UAV.B, atol=0.03)
    assert not has_mean(result.problem) and not result.problem.operating_input.any()
    assert result.notes == ()


@pytest.mark.slow
def test_delta_holds_on_the_true_uav_near_the_optimal_cost():
    kept, cost = BENCHMARK["trial"]("uav", 5.0, logs=5)
    assert kept >= 4 and cost <= 1.03 * solve(UAV).score.cost


@pytest.mark.slow
def test_the_bound_covers_the_true_risk_as_often_as_the_confidence_says():
    truth = Problem(0.8, 0.5, 1, 1, 1, TASK["constraints"], states="x", target=45, operating_input=10)
    covered, bounds = {0.5: 0, 0.95: 0}, {0.5: [], 0.95: []}
    for seed in range(60):
        result = fitted(tank_log(1500, seed))
        controller = Controller.for_problem(result.problem, result.problem.lqr_gain)
        for confidence in covered:
            plants = BootstrapPlants(result.problem, result.outline, result.model, confidence, seed=0)
            bound = BootstrapRisks(plants, controller).bound(0)
            covered[confidence] += score(truth, controller).risk[0] <= bound
            bounds[confidence].append(bound)
    # Binomial counts, within 2.5 standard deviations of 30 and of 57.
    assert 21 <= covered[0.5] <= 39 and covered[0.95] >= 53
    # So few fits cannot tell 91 % from 95 %, but their margins can, against the errors of many plain replays.
    replayed = [replayed_risk(np.random.default_rng(seed), truth.lqr_gain.item()) for seed in range(3000)]
    needed = score(truth, truth.lqr_gain).risk[0] - np.quantile(replayed, 0.05)
    assert_wide_enough(np.subtract(bounds[0.95], bounds[0.5]), needed, ONE_SIDED)


def replayed_risk(rng, gain, rows=1500):
    """The risk of a gain on the least-squares model of a log like `tank_log`, under its own residuals."""
    u = rng.normal(0, 3, rows)
    x = lfilter([0, 1], [1, -0.8], 0.5 * u + rng.standard_normal(rows))
    a, b = np.linalg.lstsq(np.c_[x, u, np.ones(rows)][:-1], x[1:])[0][:2]
    return np.mean(lfilter([1], [1, b * gain - a], x[1:] - a * x[:-1] - b * u[:-1]) >= 1.6)


@pytest.mark.slow
def test_skewed_noise_is_not_taken_for_a_gaussian():
    wind = load_problem("uav-wind")
    result = fitted(BENCHMARK["record"](wind, 10_000, 5.0, range(1))[0], BENCHMARK["task_of"](wind))
    assert evaluate(wind, result.design().controller).risk[0] <= 0.01
    assert evaluate(wind, solve(result.problem, gaussian=True).controller).risk[0] > 0.015


def test_a_slow_disturbance_is_not_taken_for_white_noise():
    rng = np.random.default_rng(1)
    d = np.convolve(rng.standard_normal(60_000), np.ones(25) / 5, "valid")
    w = 0.5 * d + 0.3 * rng.standard_normal(len(d))
    limit = {"state": "x", "upper": 46.6, "delta": 0.02}
    values = np.column_stack([tank_log(8000, noise=w), 7 + d[:8000]])
    result = fitted(values, disturbances="d", constraints=limit)
    assert result.model.E.item() == pytest.approx(0.5, abs=0.02) and not warned(result, "correlated")

    def risk(controller):
        x, crossed, gain, offset = 45.0, 0, controller.K.item(), controller.offset.item()
        for push in w[8000:].tolist():
            x = 0.8 * x + 0.5 * (offset - gain * x) + 4 + push
            crossed += x >= 46.6
        return crossed / len(w[8000:])

    assert risk(result.design(affine=True).controller) <= 0.02
    assert risk(solve(result.problem, affine=True).controller) > 0.04


def test_limits_on_both_sides_and_on_the_input():
    limits = [
        {"state": "x", "lower": 43.05, "upper": 46.95, "delta": 0.1},
        {"input": "u", "upper": 11.2, "delta": 0.1},
    ]
    design = fitted(tank_log(), constraints=limits).design(affine=True)
    truth = Problem(0.8, 0.5, 1, 1, 1, limits, states="x", inputs="u", target=45, operating_input=10)
    assert score(truth, truth.lqr_gain).risk[0] > 0.1
    assert (score(truth, design.controller).risk <= 0.1).all() and design.risk_bound.max() > 0.098


def test_other_units_give_the_same_controller():
    limit = [{"state": "x", "upper": 46.6e6, "delta": 0.1}]
    scaled = fitted(tank_log() * [1e6, 1e-3], Q=1e-12, R=1e6, target=45e6, constraints=limit).design()
    np.testing.assert_allclose(scaled.controller.K * 1e9, fitted(tank_log()).design().controller.K, rtol=1e-2)


def test_a_log_without_noise_gives_lqr():
    result = fitted(tank_log(200, noise=np.zeros(200)))
    design = result.design()
    assert result.notes == () and design.risk_bound[0] < 1e-9
    np.testing.assert_allclose(design.controller.K, result.problem.lqr_gain)


@pytest.mark.slow
def test_set_points():
    result = fitted(tank_log())
    assert result.problem.operating_input == pytest.approx(10, abs=0.1) and not has_mean(result.problem)
    result = fitted(tank_log(), target=None)
    assert result.problem.target == pytest.approx(45, abs=0.3) and warned(result, "no target")
    result = fitted(tank_log(), target=None, operating_input=12)
    assert result.problem.target == pytest.approx(50, abs=0.5)
    result = fitted(tank_log(), operating_input=12)
    assert result.problem.noise.w_mean == pytest.approx(1, abs=0.1) and warned(result, "does not hold")
    assert warned(fitted(tank_log(), target=90), "log covers only")
    with pytest.raises(InfeasibleError, match="outside input_limit"):
        fitted(tank_log(), input_limit=8)


def test_a_target_that_cannot_be_held_moves_where_q_does_not_care():
    oven = Problem(
        OVEN["A"], OVEN["B"], 1, 1, [0.04, 0.1], {"q": [0, 1], "upper": 1, "delta": 0.1}, initial_gain=[0, 0]
    )
    values = BENCHMARK["record"](oven, 6000, 20.0, range(1))[0] + [20, 20, 0]
    task = {"states": ["element", "air"], "Q": [0, 1], "target": [45, 45]}
    result = fitted(values, **task, constraints={"state": "air", "upper": 47, "delta": 0.1})
    assert result.problem.target[1] == pytest.approx(45) and result.problem.target[0] == pytest.approx(60, abs=1)
    assert warned(result, "no steady input") and not has_mean(result.problem)


@pytest.mark.parametrize("digits", [2, 15])
def test_a_closed_loop_log_is_refused(digits):
    with pytest.raises(InputError, match="not excited enough.*closed-loop"):
        fitted(uav_log(0.0).round(digits), UAV_TASK)


@pytest.mark.slow
def test_doubtful_logs_are_named():
    assert warned(fitted(uav_log(0.5), UAV_TASK), "weakly excited")
    assert warned(fit(Log.from_array(uav_log(5.0)[:, [0, 4]]), TASK | {"target": 0}, order=1), "correlated")
    values = tank_log()
    values[100, 0] = 0
    assert warned(fitted(values), "line 101")
    values = tank_log(noise=np.random.default_rng(1).standard_normal(4000) * np.repeat([0.1, 1], [3800, 200]))
    assert warned(fitted(values), "held-out")
    assert warned(fitted(tank_log(100)).design(affine=True), "too short")


@pytest.mark.parametrize(
    "values, changes, message",
    [
        (tank_log(20), {}, "at least 30"),
        (tank_log() * [1, 0], {}, "never changes"),
        (tank_log(), {"disturbance": "d"}, "did you mean 'disturbances'"),
        (tank_log(), {"R": -1}, "R must be positive"),
        (tank_log(), {"states": None}, "lacks states"),
    ],
)
def test_refusals(values, changes, message):
    with pytest.raises(InputError, match=message):
        fitted(values, **changes)


def test_the_task_and_the_log_must_agree_on_dt():
    log = Log.from_array(tank_log(), dt=500.0)
    assert fit(log, TASK).problem.dt == 500 and fit(log, TASK | {"dt": 0.5}).problem.dt == 0.5
    with pytest.raises(InputError, match="log's rate"):
        fit(log, TASK | {"dt": 100})


@pytest.mark.slow
def test_a_long_log_keeps_a_bounded_part_of_its_residuals():
    problem = fitted(tank_log(MAX_NOISE_VALUES + 5000)).problem
    assert problem.noise.samples.size == MAX_NOISE_VALUES and not has_mean(problem)


def test_the_example_from_log_to_run_folder(command, tmp_path, capsys):
    log, task, run = tmp_path / "oven.csv", ROOT / "examples" / "oven_task.toml", tmp_path / "run"
    OVEN["write_log"](log)
    assert command(log, task, "--affine") == 0
    printed = capsys.readouterr()
    assert "held-out" in printed.out and not printed.err
    assert all((run / name).stat().st_size for name in ("fit.png", "summary.png", "run.json"))
    problem, results = load_problem(run), json.loads((run / "results.json").read_text())
    assert "order 2 (1 hidden state), dead time 3 steps from heater" in printed.out and "margin" in printed.out
    np.testing.assert_allclose(*(np.sort(np.linalg.eigvals(A)) for A in (problem.A, OVEN["A"])), atol=0.03)
    assert (results["order"], results["delay"], problem.outputs) == (2, [OVEN["DELAY"] + 1], ("air",))
    assert problem.dt == 10 and problem.noise.law == "recorded"
    assert results["held_out"][0]["error"] == pytest.approx([0.41], rel=0.1)
    assert 0.03 < evaluate(problem, Controller.load(run)).risk[0] < results["risk_bound"][0] <= 0.05
    before = (run / "controller.json").read_text()
    assert command(log, task) == 2
    limit = {"quadratic": 1, "upper": 1e4, "delta": 0.1}
    assert command(tank_log(), TASK | {"constraints": limit}, "--overwrite") == 2
    assert "Use train" in capsys.readouterr().err
    assert (run / "controller.json").read_text() == before


@pytest.mark.slow
def test_an_unreachable_delta_leaves_the_model_and_no_controller(command, tmp_path, capsys):
    assert command(tank_log(), TASK, "--delta", "0.1%") == 3
    assert "--affine" in capsys.readouterr().err
    assert load_problem(tmp_path / "run").deltas == [0.001] and not (tmp_path / "run" / "controller.json").exists()
    assert command(tank_log(), TASK, "--confidence", "5%", "--overwrite") == 2
