"""A controller with memory in service: taking over, saturating, meeting a load and a bad measurement."""

import control
import numpy as np
import pytest
import scipy
from random_plants import real_plant, simulate

from cclqr_gym import Controller, InputError, Problem, load_problem, solve
from cclqr_gym.baselines import ScenarioMPC
from cclqr_gym.core.storage import write_json

SHOWER = load_problem("shower").replace(integral={"water": 0.002})


def test_the_state_is_carried_as_sb3_carries_it(sensed):
    controller, y = solve(sensed).controller, np.arange(6.0).reshape(3, 2)
    first, state = controller.predict(y, episode_start=np.ones(3, dtype=bool))
    second = controller.predict(y, state, np.array([False, True, False]))[0]
    assert (second[1] == first[1]).all() and (second[2] != first[2]).all()
    np.testing.assert_allclose(controller.predict(y[2], state[2])[0], second[2])
    with pytest.warns(UserWarning, match="restarted"):
        assert (controller.predict(y)[0] == first).all()
    with pytest.raises(InputError, match="state must have shape"):
        controller.predict(y, state[:2])


@pytest.mark.parametrize("seed", range(12))
def test_it_starts_at_rest_and_takes_over_without_a_bump(seed):
    problem, rng = real_plant(seed, rate_weight=1), np.random.default_rng(seed)
    controller = solve(problem, lam=0).controller
    u, state = controller.predict(problem.output_target, controller.initial_state())
    np.testing.assert_allclose(np.r_[u, state], np.r_[problem.operating_input, controller.filter.start], atol=1e-8)
    y, manual = problem.output_target + rng.normal(size=len(problem.C)), rng.normal(size=problem.m)
    np.testing.assert_allclose(controller.predict(y, controller.initial_state(y, manual))[0], manual, atol=1e-7)


def test_with_an_integrator_it_holds_a_manual_input_that_holds_the_set_point():
    controller, y = solve(SHOWER).controller, SHOWER.output_target
    state = controller.initial_state(y, [9.0])
    for _ in range(200):
        u, state = controller.predict(y, state)
        assert u == pytest.approx(9.0, abs=1e-6)


@pytest.mark.parametrize("manual", [None, [2.0]])
def test_an_integrator_does_not_wind_up(manual):
    controller, cold = solve(SHOWER).controller, SHOWER.output_target - 5
    state, states = controller.initial_state(), []
    for _ in range(3000):
        state = controller.predict(cold, state)[1] if manual is None else controller.advance(cold, state, manual)
        states.append(state)
    np.testing.assert_allclose(states[1000], states[-1], rtol=1e-6)
    inputs = [
        controller.predict(SHOWER.output_target + 1, state := controller.predict(SHOWER.output_target + 1, state)[1])[0]
        for _ in range(15)
    ]
    assert inputs[-1] < 10.5


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.slow
def test_an_unknown_load_moves_neither_the_mean_nor_the_risk(affine):
    problem = SHOWER.replace(input_limit=None)
    found = solve(problem, affine=affine)
    (_, calm, _), (_, loaded, _) = (
        simulate(problem, found.controller, 4000, 20, 0, load) for load in (0, [0, -0.3, 0])
    )
    np.testing.assert_allclose(loaded, calm, atol=1e-6)
    assert np.mean(loaded >= 38.35) == pytest.approx(0.035, abs=0.006) and (loaded.mean() < 37.99) == affine
    without = solve(problem.replace(integral=None), affine=affine).controller
    assert simulate(problem, without, 500, 10, 0, [0, -0.3, 0])[1].mean() < 37.95


def test_the_set_point_moves_with_the_outputs_origin():
    controller = solve(SHOWER).controller

    class Warmer:
        filter, initial_state = controller.filter, controller.initial_state

        def predict(self, y, state):
            return controller.predict(y - 2, state)

    assert simulate(SHOWER, Warmer(), 1000, 20, 0)[2].mean() == pytest.approx(40, abs=0.02)


def test_a_nan_stays_until_the_state_is_made_anew():
    controller, y = solve(SHOWER).controller, SHOWER.output_target
    state = controller.predict([np.nan], controller.initial_state())[1]
    assert np.isnan(controller.predict(y, state)[0]) and controller.predict(y, controller.initial_state(y, 5))[
        0
    ] == pytest.approx(5)


def test_mpc_rejects_a_load_and_does_not_wind_up():
    policy = ScenarioMPC(SHOWER, 0, horizon=15, seed=0)

    class Stateful:
        filter, predict = policy.filter, policy.predict

        def initial_state(self):
            return policy.filter.start

    assert simulate(SHOWER, Stateful(), 600, 8, 0, [0, -0.1, 0])[2].mean() == pytest.approx(38, abs=0.03)
    state = policy.filter.start
    for _ in range(300):
        u, state = policy.predict(SHOWER.output_target - 20, state)
    assert u == pytest.approx(10.5) and abs(state[-1]) < 200  # unchecked, the integrator would be 6,000


@pytest.mark.filterwarnings("ignore::cclqr_gym.InputWarning")
def test_every_format_takes_the_keys(tmp_path):
    limits = [{"output": "y1", "epsilon": 3, "delta": 0.1}, {"rate": "u1", "epsilon": 2, "delta": 0.2}]
    keys = {
        "outputs": ["y1", "y2"],
        "C": [[1.0, 0], [1, 1]],
        "sensor_noise": 0.1,
        "delay": 2,
        "N": [[0.1], [0]],
        "rate_weight": 1,
    }
    plant = {"A": 0.5 * np.eye(2), "B": [[1.0], [2]], "Q": np.eye(2), "R": 1, "noise": 1} | keys
    problem = Problem(**plant, constraints=limits, integral={"y1": 0.1})
    flat = plant | {"output": "y1", "rate": "u1", "epsilon": [3, 2], "delta": [0.1, 0.2], "integral_y1": 0.1}
    write_json(tmp_path / "problem.json", problem.to_dict())
    write_json(tmp_path / "problem.yaml", problem.to_dict())
    np.savez(tmp_path / "problem.npz", **flat)
    scipy.io.savemat(
        tmp_path / "problem.mat", plant | {"constraints": limits, "integral": {"y1": 0.1}, "D": 0, "rate": 5}
    )
    for suffix in ("json", "yaml", "npz", "mat"):
        assert load_problem(tmp_path / f"problem.{suffix}").to_dict() == problem.to_dict()
    scipy.io.savemat(tmp_path / "problem.mat", flat | {"D": [[1], [0]]})
    with pytest.raises(InputError, match="D is not zero"):
        load_problem(tmp_path / "problem.mat")


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_a_systems_own_c_is_used_only_when_asked(make):
    rest = {"dt": 0.1, "Q": 1, "R": 1, "noise": 1, "constraints": {"q": [1, 0], "epsilon": 2, "delta": 0.1}}
    matrices = [[0, 1], [0, 0]], [[0], [1]], [[2, 0]]
    assert len(Problem.from_system(make(*matrices, 0), **rest).outputs) == 2
    assert Problem.from_system(make(*matrices, 0), use_outputs=True, **rest).C.tolist() == [[2, 0]]
    with pytest.raises(InputError, match="D is not zero"):
        Problem.from_system(make(*matrices, 1), use_outputs=True, **rest)


def test_its_file(tmp_path):
    controller = solve(SHOWER, affine=True).controller
    controller.save(path := tmp_path / "controller.json")
    assert repr(Controller.load(path).to_dict()) == repr(controller.to_dict()) and '"format": 2' in path.read_text()
    path.write_text(path.read_text().replace('"drift"', '"drifts"'))
    with pytest.raises(InputError, match="drift"):
        Controller.load(path)


def test_a_takeover_without_an_integrator_is_gentler_than_a_plain_switch_even_if_it_is_delayed():
    controller, y = solve("shower").controller, np.array([35.55])
    tracked = controller.initial_state()
    for _ in range(1000):
        tracked = controller.advance(y, tracked, [7.0])
    bump = controller.predict(y, tracked)[0].item() - 7
    for manual_steps in range(6):
        state, inputs = controller.initial_state(y, [7.0]), [7.0]
        for _ in range(manual_steps):
            state = controller.advance(y, state, [7.0])
        for _ in range(4):
            u, state = controller.predict(y, state)
            inputs.append(u.item())
        assert np.abs(np.diff(inputs)).max() < (1.1 if manual_steps else 0.6) * bump
