import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy
from logs_with_memory import LIMIT, TASK, fitted, lag_log, lag_plant, rig_log, warned

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.constraints import FunctionConstraint
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.fitting import Log, fit
from cclqr_gym.fitting.design.designers import Designer, plain_start
from cclqr_gym.fitting.design.draws import Draws
from cclqr_gym.fitting.design.loop import Loop
from cclqr_gym.fitting.design.margins import margins

EXTRAS = {"rate_weight": 0.3, "integral": {"y": 0.001}, "target": 0.5}
EXTRAS["constraints"] = [LIMIT | {"upper": 0.7}, {"rate": "u", "upper": 0.06, "delta": 0.1}]


@pytest.fixture(scope="module")
def with_extras():
    return fitted(lag_log(2, sensor=0.03), EXTRAS | {"input_limit": {"lower": 0.3, "upper": 0.7}})


def test_the_loop_of_a_model_has_the_moments_of_the_fitted_problem(with_extras):
    controller = solve(with_extras.problem, affine=True).controller
    loop, exact = Loop(with_extras.outline, with_extras.model, controller), closed_loop(with_extras.problem, controller)
    coefficients = with_extras.model.coefficients
    found, unstable = loop.moments(np.array([coefficients, 2 * coefficients]))
    np.testing.assert_allclose(found, [exact.mean, np.sqrt(exact.variance)], rtol=1e-3, atol=1e-9)
    assert np.isnan(unstable).all() and loop.plant.n < exact.plant.n


def test_the_replay_is_a_plain_simulation_with_the_limits(with_extras):
    problem, noise = with_extras.problem, with_extras.model.noise
    controller, plant = solve(problem, affine=True).controller, problem.plant
    s, z, outputs, clipped = np.zeros(plant.n), controller.initial_state(), [], []
    for w in np.vstack([noise, noise]):
        u, z = controller.predict(plant.output_matrix @ (s + plant.target), z)
        s = plant.A @ s + plant.B @ (u - plant.operating_input) + np.pad(w, (0, plant.n - 1))
        outputs.append(s[0])
        clipped.append(u.item() in (0.3, 0.7))
    replay = Loop(with_extras.outline, with_extras.model, controller).replay()
    np.testing.assert_allclose(replay.signals[:, 0], outputs[len(noise) :], atol=1e-4)
    assert replay.saturated == pytest.approx(np.mean(clipped[len(noise) :]), abs=1e-3) and replay.saturated > 0.05


def test_rates_and_integrators_are_designed_for():
    result = fitted(lag_log(2, 6000, sensor=0.03), EXTRAS)
    design = result.design(affine=True)
    true = lag_plant(2, 0.03).replace(inputs="u", operating_input=None, **EXTRAS)
    assert (score(true, design.controller).risk <= true.deltas).all()
    assert np.abs(np.linalg.eigvals(design.controller.to_statespace().A) - 1).min() < 1e-9
    with pytest.raises(InputError, match="an integrator is memory"):
        result.design(memory=False)


def test_the_margins_are_those_of_python_control():
    control = pytest.importorskip("control")
    for plant in (lag_plant(3, 0.03).replace(R=0.003), lag_plant(1, pole=1.1)):
        controller = Controller.from_design(plant)
        found = margins(plant, controller)
        loop = -controller.to_statespace() * control.ss(
            plant.plant.A, plant.plant.B, plant.plant.output_matrix, 0, True
        )
        gains, phases, distances = control.stability_margins(loop, returnall=True, method="poly")[:3]
        assert found.phase == pytest.approx(np.abs(phases).min(), rel=1e-3)
        assert found.modulus == pytest.approx(distances.min(), rel=1e-3)
        for edge, outward in ((edge, outward) for edge, outward in zip(found.gain, (0.99, 1.01), strict=True) if edge):
            assert score(plant.replace(B=edge / outward * plant.B), controller).stable
            assert not score(plant.replace(B=edge * outward * plant.B), controller).stable
        assert found.gain[1] == pytest.approx(gains[gains > 1].min(), rel=1e-3) and (found.gain[0] > 0) == (plant.A > 1)


@pytest.mark.slow
def test_the_draws_scatter_as_the_fits_do_even_after_a_single_step():
    u = np.repeat([0.0, 3.0], 300)
    models = [fitted(lag_log(u=u, seed=seed), order=1, delay=0).identification.high_order for seed in range(40)]
    responses = np.array([model.step_responses(3)[1].item() for model in models])
    drawn = np.median(
        [model.step_responses(3, Draws(model, 0.95, 200, 0).coefficients)[:, 1].std() for model in models]
    )
    assert drawn == pytest.approx(responses.std(), rel=0.3)


@pytest.mark.parametrize("row", range(3))
def test_a_late_input_gets_a_stable_controller_near_the_optimum(bench, row):
    plant, values = bench.late_input(list(bench.LATE)[row], seed=0)
    risk, cost = bench.outcome(plant, values)
    assert risk <= 1 and cost <= 1.25


def test_a_model_that_the_user_made_too_small_is_still_certified_on_the_high_order_one(bench):
    plant, values = bench.late_input("70 % of the input a step late", seed=0)
    result = fit(Log.from_array(values), bench.task_for(plant), order=1, delay=0)
    assert not score(plant, solve(result.problem, affine=True).controller).stable
    design = result.design(affine=True)
    assert design.softening_cost > 0 and design.controller.filter is None
    assert score(plant, design.controller).risk <= 0.05


@pytest.mark.parametrize("hold, order", [(100, 1), (25, 3)])
@pytest.mark.slow
def test_a_faint_resonance_is_found_or_else_allowed_for(hold, order):
    turn, C, rng = 0.98 * np.exp(1.2j), np.array([[1.0, 1, 0]]), np.random.default_rng(1)
    A = [[0.95, 0, 0], [0, turn.real, turn.imag], [0, -turn.imag, turn.real]]
    limit, u = LIMIT | {"upper": 0.25}, np.repeat(rng.choice([-1.0, 1.0], 4000 // hold), hold)
    plant = Problem(A, [0.1, 0, 0.02], C.T @ C, 0.01, [0.01, 0, 0], limit, C=C, outputs="y", delay=1)
    noise = scipy.signal.lfilter([0, 0.1], [1, -0.95], rng.normal(size=4000))
    y = scipy.signal.dlsim((plant.A, plant.B, C, [[0]], 1), np.r_[0, u[:-1]])[1][:, 0] + noise
    result = fitted(np.column_stack([y, u]), {"R": 0.01, "constraints": limit})
    assert result.problem.n == order and score(plant, result.design(affine=True).controller).risk <= 0.05
    assert score(plant, solve(result.problem, affine=True).controller).stable == (order == 3)


@pytest.mark.slow
def test_a_log_of_feedback_alone_is_named_and_needs_few_more_rows():
    rng, y, values = np.random.default_rng(0), 0.0, []
    total, late = 0.0, [0.0] * 3
    for _ in range(4000):
        late.append(round(-0.6 * y - (total := total + 0.03 * y), 2))
        values.append((y, late[-1]))
        y = 0.95 * y + 0.1 * late.pop(0) + rng.normal(0, 0.2)
    with pytest.raises(InfeasibleError, match=r"is feedback\. Record about 8,000 more"):
        fitted(np.array(values), {"constraints": LIMIT | {"upper": 0.7}}).design(affine=True)


def test_where_too_little_feedback_is_the_danger_the_design_is_stiffened():
    rng, y, values = np.random.default_rng(3), 0.0, []
    for _ in range(2000):
        values.append((y, u := -y + 0.3 * rng.normal()))
        y += 0.1 * u + rng.normal(0, 0.05)
    limit = LIMIT | {"upper": 3}
    result = fitted(np.array(values), {"R": 30, "constraints": limit})
    design = result.design()
    assert design.is_stiffened and design.softening_cost > 0 and result.problem.lqr_gain < design.controller.K
    assert score(lag_plant(pole=1.0).replace(constraints=limit), design.controller).risk <= 0.05


def test_without_memory_the_gain_is_the_best_plain_one(bench):
    plant, values = bench.late_input("the input two steps late", seed=0)
    result = fit(Log.from_array(values), bench.task_for(plant))
    design = result.design(affine=True, memory=False)
    assert design.controller.to_dict()["format"] == 1 and score(plant, design.controller).risk <= 0.05

    problem, none = result.problem, np.zeros((1, 1))
    found = Designer(True, plain_start(problem, result.outline, result.model), none, none).best(problem).controller

    def scored(x):
        return closed_loop(problem, Controller.for_problem(problem, x[0], x[1] / 100))  # Gaussian, as the designer is

    within = {"type": "ineq", "fun": lambda x: 100 * (0.05 - scored(x).risk[0])}
    best = scipy.optimize.minimize(
        lambda x: 1e3 * scored(x).cost, [2, -1], constraints=within, method="COBYLA", tol=1e-8
    )
    assert 1e3 * score(problem, found).cost == pytest.approx(best.fun, rel=1e-4) and found.offset < 0


def test_where_no_plain_gain_stabilises_none_is_given():
    rng, x, values = np.random.default_rng(0), np.zeros(2), []
    for _ in range(3000):
        values.append((x[0], u := -x @ [0.5, 1.0] + rng.normal()))
        x = [[1, 0.5], [0, 1.05]] @ x + np.array([0.125, 0.5]) * (u + rng.normal(0, 0.05))
    with pytest.raises(InfeasibleError, match="Leave out --no-memory"):
        fitted(np.array(values), {"constraints": LIMIT | {"upper": 5}}).design(memory=False)


@pytest.mark.parametrize(
    "values, cause",
    [
        (lag_log(u=np.sin(0.1 * np.arange(3000))), "pure sine"),
        (np.where(np.arange(3000)[:, None] % 4 == 3, np.nan, lag_log()), "too short"),
        (lag_log(6, u=np.sin(0.1 * np.arange(3000))).round(3), "found no controller"),
    ],
)
def test_where_nothing_can_be_certified_the_next_test_is_described(values, cause):
    with pytest.raises(InfeasibleError, match=cause + r".*Record about [\d,]+ more rows.*'u'.*±[\d.]+ .*every"):
        fitted(values).design(affine=True)


@pytest.mark.slow
def test_leaving_the_range_of_the_log_is_warned_of():
    values = lag_log(1)
    assert fitted(values).design().notes == ()
    assert warned(fitted(values, {"target": 3, "constraints": LIMIT | {"upper": 4}}).design(), "takes 'y' outside")
    timid = lag_log(1, u=0.3 * np.sign(values[:, 1]))
    assert warned(fitted(timid, {"R": 1e-4}).design(), "takes 'u' outside")


def test_a_limit_that_is_not_linear_is_kept_in_the_fitted_problem():
    limits = [{"quadratic": 1, "upper": 0.04, "delta": 0.1}, FunctionConstraint(lambda y: abs(y).sum(), 0.2, 0.07)]
    problem = fitted(lag_log(sensor=0.05), {"constraints": limits}).problem
    risk = evaluate(problem, Controller.from_design(problem), steps=20_000).risk
    assert problem.n == 2 and problem.deltas.tolist() == [0.1, 0.07] and risk[0] == risk[1] > 0.01


@pytest.mark.slow
def test_the_command_takes_several_logs_and_its_run_works_in_the_others(cclqr):
    for name, seed in (("a.csv", 0), ("b.csv", 1)):
        values = np.column_stack([np.arange(2000), lag_log(2, 2000, seed, 0.04)])
        np.savetxt(name, values, delimiter=",", header="time,y,u", comments="")
    Path("task.json").write_text(json.dumps(TASK))
    common = ("fit", "a.csv", "b.csv", "--problem", "task.json", "--affine")
    status, out, errors = cclqr(*common, "--out", "run")
    assert (status, errors) == (0, "") and "3,998 transitions" in out and "dead time 2 steps" in out
    assert json.loads(Path("run/run.json").read_text())["settings"]["log"] == ["a.csv", "b.csv"]
    assert Controller.load("run").filter.size == 3  # a hidden state and two past inputs
    assert cclqr("solve", "--problem", "run/problem.json", "--affine")[0] == 0
    assert cclqr("evaluate", "run", "lqr", "--steps", 2000)[0] == 0 and cclqr("export", "run", "--out", "c.h")[0] == 0
    assert cclqr(*common, "--no-memory", "--order", 3, "--delay", 1, "--out", "plain")[0] == 0
    assert Controller.load("plain").filter is None and (load_problem("plain").n, load_problem("plain").delay) == (3, 1)


@pytest.mark.slow
def test_the_heater_keeps_delta_near_the_optimal_cost(bench):
    risks, costs = np.array([bench.outcome(*bench.heater(seed)) for seed in bench.SEEDS]).T
    assert (risks <= 1).sum() >= 17 and np.median(costs) <= 1.1 and np.isfinite(costs).all()


@pytest.mark.slow
def test_random_plants_are_stable_and_seldom_over_delta(bench):
    found = [bench.outcome(*bench.random_plant(seed)) for seed in range(12)]
    risks, costs = np.array([each for each in found if each]).T
    assert len(risks) >= 11 and np.isfinite(costs).all() and (risks > 1).sum() <= 2


@pytest.mark.slow
def test_on_the_log_of_a_rig_the_controller_saves_on_the_true_plant():
    limit, task = LIMIT | {"upper": 20.2}, {"R": 0.01, "target": 20}
    controller = (
        fitted(rig_log("three lags and a dead time"), task | {"constraints": limit}).design(affine=True).controller
    )
    A, C = [[0.9, 1, 0, 0], [0, 0.6, 1, 0], [0, 0, 0.5, 0], [0, 0, 0, 0.95]], np.array([[1, 0, 0, 1]])
    sensor = {"C": C, "outputs": "y", "sensor_noise": 0.01**2, "target": [20, 0, 0, 0], "operating_input": 5}
    plant = Problem(A, [0, 0, 0.02, 0], C.T @ C, 0.01, [0, 0, 0, 0.03**2], limit, **sensor)
    found, constant = score(plant, controller), 0.03**2 / (1 - 0.95**2)
    assert found.risk <= 0.05 and constant - found.cost >= 0.5 * (constant - solve(plant, affine=True).score.cost) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dryer", "gas furnace", "exchanger"])
def test_on_measured_logs_the_controller_saves_on_another_model(bench, shared, name):
    values, task = bench.measured(shared / "logs", name)
    controller = fit(Log.from_array(values), task).design(affine=True).controller
    assert bench.share_saved(shared / "logs", name, controller) >= 0.5


@pytest.mark.slow
def test_a_design_that_rests_on_the_errors_of_the_fit_is_not_believed(shared):
    """The inputs move so little that their fitted effect on the one noise is chance, which LQR then exploits."""
    uav_benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "fit.py"))
    plant = load_problem(shared / "plants" / "compleib_bdt1.json")
    plant = plant.replace(initial_gain=plant.lqr_gain)
    dither = 10 * np.sqrt(np.diag(closed_loop(plant, plant.lqr_gain).U))
    for values in uav_benchmark["record"](plant, 20_000, dither, [3, 7]):
        result = fit(Log.from_array(values), uav_benchmark["task_of"](plant))
        assert score(plant, solve(result.problem).controller).risk > 1.5 * plant.deltas
        assert score(plant, result.design().controller).risk <= plant.deltas


@pytest.mark.slow
def test_nor_is_one_on_a_cascade_whose_inputs_act_below_its_noise():
    """Without the allowance for optimism, the second log's controller has a risk of 9 %."""
    uav_benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "fit.py"))
    A, limit = np.diag(np.linspace(0.6, 0.95, 4)) + 0.08 * np.eye(4, k=-1), {"state": "x4", "upper": 0.007}
    plant = Problem(A, 0.02 * np.eye(4, 3, k=-1), 1, 1, [0.01, 0, 0, 0], limit | {"delta": 0.07})
    for values in uav_benchmark["record"](plant.replace(initial_gain=plant.lqr_gain), 4000, 0.015, [9, 12]):
        result = fit(Log.from_array(values), uav_benchmark["task_of"](plant))
        assert score(plant, solve(result.problem, gaussian=True).controller).risk > 1.25 * plant.deltas
        assert score(plant, result.design().controller).risk <= plant.deltas
