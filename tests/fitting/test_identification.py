from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs_with_memory import RIGS, TASK, fitted, lag_log, rig_log, warned
from scipy.signal import dlsim, lfilter

from cclqr_gym import InputError
from cclqr_gym.fitting import Log, fit
from cclqr_gym.fitting.design.draws import Draws
from cclqr_gym.fitting.identification import regressors as regressors_module
from cclqr_gym.fitting.identification.identify import Structure, model_of
from cclqr_gym.fitting.identification.kernels import filtered, sensitivities
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.fitting.identification.record import Record
from cclqr_gym.fitting.identification.regressors import Regressors


def record_of(values, p=1, m=1):
    return Record.of(Log.from_array(values), [f"c{i}" for i in range(values.shape[1])], p, m)


def step_response(problem, steps):
    plant = problem.plant
    one = [
        dlsim((plant.A, B[:, None], plant.output_matrix, 0 * plant.output_matrix[:, :1], 1), np.ones(steps))[1]
        for B in plant.B.T
    ]
    return np.stack(one, axis=-1)


def test_the_filter_kernel_is_the_recursion_and_restarts_at_rest():
    rng = np.random.default_rng(0)
    F, drive, age = 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(20, 3)), np.r_[:12, :8]
    settle = np.linalg.inv(np.eye(3) - F)
    found = filtered(F, drive, settle, age, np.zeros(3))
    for part in (slice(0, 12), slice(12, 20)):
        plain = dlsim((F, np.eye(3), np.eye(3), np.zeros((3, 3)), 1), drive[part], x0=settle @ drive[part][0])[1]
        np.testing.assert_allclose(found[part], plain, atol=1e-12)


def test_the_sensitivities_are_finite_differences():
    rng = np.random.default_rng(0)
    weights, H, taps, age = (
        0.3 * rng.normal(size=(2, 5)),
        rng.normal(size=(2, 2)),
        rng.normal(size=(15, 3)),
        np.r_[:9, :6],
    )

    def states(weights):
        G, F = weights[:, :3], weights[:, 3:].copy()
        return filtered(F, taps @ G.T, np.linalg.inv(np.eye(2) - F), age, np.zeros(2))

    F, signals = weights[:, 3:].copy(), np.hstack([taps, states(weights)])
    found = sensitivities(F, H, signals, H @ np.linalg.inv(np.eye(2) - F), age, np.zeros((2, 2, 5)))
    for i, j in np.ndindex(2, 5):
        step = 1e-6 * np.outer(np.eye(2)[i], np.eye(5)[j])
        np.testing.assert_allclose(
            found[..., i, j], (states(weights + step) - states(weights - step)) @ H.T / 2e-6, atol=1e-7
        )


def test_a_window_model_is_plain_least_squares_in_batches_of_any_size(bench, monkeypatch):
    values = lag_log(1, 500, sensor=0.03) * [30, 0.1] + [400, 5]
    monkeypatch.setattr(regressors_module, "BATCH", 100)
    model = Model(record_of(values), Regressors.window(np.zeros(2, int), 3))
    coefficients, residuals = bench.regression(values, 1, 3)
    np.testing.assert_allclose(model.errors(model.record), residuals, atol=1e-7)
    steady = coefficients[:-1:2].sum(), coefficients[1::2].sum(), coefficients[-1].item()
    np.testing.assert_allclose([model.A.item(), model.B.item(), model.c.item()], steady, rtol=1e-7)


@settings(max_examples=8)
@given(delay=st.integers(0, 30), seed=st.integers(0, 999))
@pytest.mark.slow
def test_a_dead_time_is_found_and_costs_no_state(delay, seed):
    result = fitted(lag_log(delay, seed=seed))
    assert (result.problem.n, result.problem.delay.tolist(), result.notes) == (1, [delay], ())


def test_the_heater_gets_its_step_response_from_few_states(bench):
    plant, values = bench.heater(0)
    result = fit(Log.from_array(values), bench.task_for(plant))
    assert (result.problem.n, result.problem.delay.tolist(), result.notes) == (4, [4], ())
    assert not result.problem.sensor_noise.any() and result.problem.states[0] == "y"
    # The wandering load hides the later steps far more than the first.
    np.testing.assert_allclose(step_response(result.problem, 12), step_response(plant, 12), atol=0.015)
    drawn = result.model.step_responses(60, Draws(result.model, 0.95, 200, 0).coefficients)
    assert (
        np.abs(step_response(result.problem, 60) - step_response(plant, 60)) <= 3.5 * drawn.std(axis=0) + 1e-9
    ).all()
    np.testing.assert_allclose(result.model.step_responses(60), step_response(result.problem, 60), atol=1e-9)


def test_each_input_has_its_own_dead_time():
    rng = np.random.default_rng(0)
    u, w = rng.normal(size=(2, 4000)), rng.normal(0, 0.05, (2, 4000))
    one = lfilter([0, 1], [1, -0.9], 0.1 * np.roll(u[0], 2) + 0.05 * np.roll(u[1], 7) + w[0])
    other = lfilter([0, 0.3], np.poly([0.8, 0.6]), 0.2 * np.roll(u[1], 7) + w[1])
    result = fitted(np.column_stack([one, other, *u]), {"outputs": ["y", "z"], "inputs": ["u", "v"], "target": None})
    assert (result.problem.n, result.problem.delay.tolist()) == (3, [2, 7])
    np.testing.assert_allclose(step_response(result.problem, 200)[-1], [[1, 0.5], [0, 0.75]], atol=0.06)


def test_an_integrator_is_found_in_a_closed_loop_log():
    rng, y, level, values = np.random.default_rng(0), 0.0, 0.0, np.zeros((6003, 2))
    for t in range(3, len(values)):
        y = level + rng.normal(0, 0.05)
        values[t] = y, -y + 0.5 * rng.normal()
        level += 0.1 * values[t - 3, 1] + rng.normal(0, 0.03)
    problem = fitted(values[3:]).problem
    assert problem.delay == 3 and np.abs(np.linalg.eigvals(problem.A)).max() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(np.diff(step_response(problem, 12).ravel())[3:], 0.1, atol=0.012)


def test_a_measured_disturbance_is_kept_out_of_the_plant():
    rng = np.random.default_rng(0)
    d = lfilter([0.2], [1, -0.98], rng.normal(size=5000))
    u = rng.normal(size=5000) - d  # an operator who leans against the weather
    y = lfilter([0, 0, 0.03], np.poly([0.9, 0.7]), u + 2 * d) + rng.normal(0, 0.01, 5000)
    result = fitted(np.column_stack([y, u, 3 + d]), {"disturbances": "d"})
    assert step_response(result.problem, 200)[-1].item() == pytest.approx(1, abs=0.03)
    assert (result.model.E / (1 - result.model.A)).item() == pytest.approx(2, abs=0.06)


def test_no_transition_spans_two_logs():
    logs = [lag_log(2, 400, seed) + np.outer(0.9 ** np.arange(400), [20 * (-1) ** seed, 0]) for seed in range(6)]
    result = fitted(logs)
    assert len(result.log.starts) == 6 * 399 and result.notes == () and result.problem.delay == 2
    assert result.model.error.item() == pytest.approx(0.05, rel=0.05)
    assert fitted(np.vstack(logs)).model.error.item() > 0.2
    logs[3][200, 0] += 3
    assert warned(fitted(logs), "line 201 of log 4")


def test_logs_that_do_not_belong_together_are_refused():
    one, other = Log.from_array(lag_log(), 1.0), Log.from_array(lag_log(seed=1), 2.0)
    for logs, message in (([one, other], "one step"), ([one, one], "count twice"), ([], "list"), (lag_log(), "list")):
        with pytest.raises(InputError, match=message):
            fit(logs, TASK)


def test_the_held_out_errors_are_those_of_a_simulation():
    values = lag_log(2, 1000, sensor=0.03)
    result, cut = fitted(values), int(0.8 * 999)
    model = model_of(result.model.record.first(cut), Structure())
    scaled, misses = model.record.values, []
    for last in range(cut, 990):
        guessed = replace(model.record, values=scaled.copy(), starts=np.arange(999))
        for t in range(last, last + 10):
            guessed.values[t + 1, 0] -= model.errors(guessed.first(t + 1))[-1, 0] / guessed.std[0]
        misses.append((guessed.values[last + 10, 0] - scaled[last + 10, 0]) * guessed.std[0])
    assert len(model.regressors.F) and result.held_out.error[10] == pytest.approx(np.sqrt(np.mean(np.square(misses))))


def test_the_order_and_the_delay_can_be_given_and_a_wrong_one_shows():
    values = lag_log(3, sensor=0.05)
    assert fitted(values, order=4).problem.n == 4 and fitted(values, {"delay": 2}).problem.delay == 2
    assert fitted(values, {"delay": 2}, delay=3).problem.delay == 3
    assert warned(fitted(values, order=1), "their own past")
    assert warned(fitted(lag_log(3), order=1, delay=0), "with the input 'u'")


@pytest.mark.parametrize(
    "task, options, message",
    [
        ({}, {"order": 0}, "at least 1"),
        ({}, {"order": 90}, "record for longer"),
        ({}, {"delay": 1.5}, "whole steps"),
        ({}, {"delay": [1, 2]}, "delay"),
        ({"states": "x"}, {}, "keep one"),
    ],
)
def test_bad_structures_are_refused(task, options, message):
    with pytest.raises(InputError, match=message):
        fitted(lag_log(rows=300), task, **options)


def test_a_dead_time_is_told_from_no_effect_and_from_a_shifted_column():
    u = np.random.default_rng(1).normal(size=3000)
    y = lag_log(u=u)[:, 0]
    with pytest.raises(InputError, match="at once or after a dead time"):
        fitted(np.column_stack([y, u[::-1]]))
    with pytest.raises(InputError, match="move the inputs up a row"):
        fitted(np.column_stack([y[1:], u[:-1]]))


@pytest.mark.parametrize("delay", [0, 4])
@pytest.mark.slow
def test_feedback_within_a_row_is_not_taken_for_a_shifted_column(delay):
    rng, y, total, late, values = np.random.default_rng(0), 0.0, 0.0, [0.0] * delay, []
    for wanted in np.repeat(rng.choice([-2, 2], 14), 300):
        error = wanted - (output := y + rng.normal(0, 0.05))
        late.append(0.6 * error + (total := total + 0.03 * error))
        values.append((output, late[-1]))
        y = 0.95 * y + 0.1 * late.pop(0) + rng.normal(0, 0.15)
    assert not warned(fitted(np.array(values)), "same row")


def test_logs_in_different_units_of_time_can_have_one_step():
    one, other = (Log.from_array(lag_log(rows=300, seed=dt), float(dt)) for dt in (2, 2000))
    problem = fit([replace(one, time_unit="s"), replace(other, time_unit="ms")], TASK).problem
    assert (problem.dt, problem.time_unit) == (2, "s")


@pytest.mark.slow
def test_the_one_test_in_a_long_idle_log_is_what_the_model_is_chosen_on():
    u = np.zeros(100_000)
    u[70_000:71_000] = np.random.default_rng(1).normal(size=1000)
    assert fitted(lag_log(6, u=u)).problem.delay == 6


@pytest.mark.slow
@pytest.mark.parametrize("kind", RIGS)
def test_logs_of_rigs_are_predicted_as_well_as_by_a_long_regression(bench, kind):
    values = rig_log(kind)
    assert fitted(values, {"target": 20}).held_out.error[10] <= 1.1 * bench.regression_error(values, 1, 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, of_regression",
    [
        ("dryer", 0.079),
        ("gas furnace", 1.83),
        ("exchanger", 0.757),
        ("robot arm", 0.0028),
        ("glass furnace", 0.542),
        ("two heaters", 0.194),
    ],
)
def test_measured_logs_are_predicted_as_well_as_by_a_long_regression(bench, shared, name, of_regression):
    values, task = bench.measured(shared / "logs", name)
    assert np.exp(np.log(fit(Log.from_array(values), task).held_out.error[10]).mean()) <= 1.2 * of_regression
