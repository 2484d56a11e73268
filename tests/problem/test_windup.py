"""Integral action with several inputs, of which some reach their limits."""

import json
import pickle

import numpy as np
import pytest

from cclqr_gym import Controller, InputError, Problem, score, solve
from cclqr_gym.baselines import CLQR, ScenarioMPC
from cclqr_gym.core.linalg import spectral_radius

LIMIT = {"q": 1, "upper": 25, "delta": 0.1}
# The first input is the cheap one, and has room for half of a load of -0.2.
HEATERS = Problem(
    0.9, [[0.1, 0.1]], 1, [0.01, 1], 0.01, LIMIT, integral={"x1": 0.01}, target=20, operating_input=[4, 1]
)
HEATERS = HEATERS.replace(input_limit={"lower": [0, 0], "upper": [5, 10]})
CONTROLLER = solve(HEATERS).controller


def run(problem, controller, loads):
    """The states and the inputs, for a row of loads at each step, or rows of them for several copies."""
    loads = np.reshape(loads, (len(loads), -1, problem.n))
    x, state, found = np.zeros(loads.shape[1:]), None, []
    for load in loads:
        u, state = controller.predict(x + problem.target, state, episode_start=state is None)
        x = x @ problem.A.T + (u - problem.operating_input) @ problem.B.T + load
        found.append(np.hstack([x + problem.target, u]))
    return np.split(np.array(found), [problem.n], axis=2)


def test_the_input_with_room_takes_the_load_and_gives_it_back():
    x, u = run(HEATERS, CONTROLLER, [-0.2] * 3000 + [0.0] * 1000)
    assert (*x[2999, 0], *u[2999, 0]) == pytest.approx((20, 5, 2), abs=1e-6)
    assert u[3020, 0, 0] < 5 and np.abs(x[3050:] - 20).max() < 0.02
    assert u[-1, 0] == pytest.approx([4, 1], abs=1e-6)


def test_a_longer_overload_is_no_harder_to_recover_from():
    (_, short), (x, long) = (run(HEATERS, CONTROLLER, [-3.0] * steps + [0.0] * 1200) for steps in (300, 3000))
    assert (long[2999] == [5, 10]).all() and (long[3015] < [5, 10]).all()
    np.testing.assert_allclose(short[-1200:], long[-1200:], atol=1e-6)
    assert (*x[-1, 0], *long[-1, 0]) == pytest.approx((20, 4, 1), abs=1e-4)


@pytest.mark.parametrize(("load", "second", "slack"), [(0.0, 1.0, 0.005), (-0.2, 2.0, 0.3)])
def test_noise_that_is_clipped_moves_neither_the_mean_nor_much_of_the_load(load, second, slack):
    x, u = run(HEATERS, CONTROLLER, load + 0.1 * np.random.default_rng(0).normal(size=(4000, 20)))
    assert (u[2000:, :, 0] == 5).mean() > 0.05
    assert x[2000:].mean() == pytest.approx(20, abs=0.005) and u[2000:, :, 1].mean() == pytest.approx(second, abs=slack)


def test_within_the_limits_nothing_changes():
    wide, free = HEATERS.replace(input_limit=1e3), HEATERS.replace(input_limit=None)
    found, noise = [solve(each) for each in (wide, free)], np.random.default_rng(0).normal(size=100)
    assert not found[0].local and found[0].score.cost == pytest.approx(found[1].score.cost, rel=1e-12)
    np.testing.assert_allclose(*(run(free, each.controller, noise)[1] for each in found), atol=1e-9)


# In these an input does little, or pulls the wrong way until another is limited.
@pytest.mark.parametrize("seed", [*range(1, 4), 5, 8, 36, 67, 71, 102])
def test_random_plants_whose_busiest_input_has_half_the_room_that_it_wants(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), rng.integers(2, 4)
    integrators, A = 1 + (m == 3 and n > 1 and seed % 2), rng.normal(size=(n, n))
    A, B = A * rng.uniform(0.5, 0.95) / spectral_radius(A), rng.normal(size=(n, m))
    weights = {f"x{i + 1}": 10 ** rng.uniform(-2, -0.5) for i in range(integrators)}
    problem = Problem(A, B, 1, 10 ** rng.uniform(-1, 0.5, m), 1e-4, LIMIT | {"q": np.eye(n)[0]}, integral=weights)
    loads = np.tile(rng.normal(size=n), (2000, 1))
    wanted = np.abs(run(problem, Controller.from_design(problem), loads[:600])[1][-1, 0])
    problem = problem.replace(input_limit=np.where(wanted == wanted.max(), wanted / 2, 1e3))
    assert np.abs(run(problem, Controller.from_design(problem), loads)[0][-200:, 0, :integrators]).max() < 1e-3


def test_two_integrators_that_one_free_input_cannot_both_serve_do_not_wind_up():
    limit = LIMIT | {"q": [1, 0]}
    problem = Problem(0.8 * np.eye(2), [[1, 0.3], [0.4, 1]], 1, 1, 0.01, limit, integral={"x1": 0.1, "x2": 0.1})
    problem = problem.replace(input_limit=[1, 100])
    controller = Controller.from_design(problem)
    short, long = (run(problem, controller, [[3, 0]] * steps + [[0, 0]] * 100)[0] for steps in (300, 2000))
    np.testing.assert_allclose(short[-100:], long[-100:], atol=1e-6)
    assert np.abs(long[-1]).max() < 1e-6


@pytest.mark.slow
def test_the_baselines_remove_the_load_too():
    assert run(HEATERS, CLQR(HEATERS), [-0.2] * 3000)[0][-1].item() == pytest.approx(20, abs=1e-6)
    x, u = run(HEATERS, ScenarioMPC(HEATERS, 0, horizon=15, seed=0), [-0.2] * 1500)
    assert x[-500:].mean() == pytest.approx(20, abs=0.03) and u[-1, 0, 0] > 4.5


def test_a_takeover_from_manual_operation_has_no_bump():
    state = CONTROLLER.initial_state([19.0], [3.0, 2.5])
    assert CONTROLLER.predict([19.0], state)[0] == pytest.approx([3, 2.5])


def test_the_file_holds_the_handover(tmp_path):
    CONTROLLER.save(file := tmp_path / "controller.json")
    content, expected = json.loads(file.read_text()), run(HEATERS, CONTROLLER, [-0.2] * 100)[1]
    for loaded in Controller.load(file), pickle.loads(pickle.dumps(CONTROLLER)):
        assert content["format"] == 2 and run(HEATERS, loaded, [-0.2] * 100)[1] == pytest.approx(expected, rel=1e-12)
    assert score(HEATERS.replace(input_limit=None), Controller.load(file)).stable
    for change in ({"count": 3}, {"rate": 2}, {"dead_zone": [1]}, {"push": [[1, 2]]}, {"paces": 1}):
        file.write_text(json.dumps(content | {"handover": content["handover"] | change}))
        with pytest.raises(InputError, match="handover"):
            Controller.load(file)


@pytest.mark.parametrize("changes", [{"R": [0.01, 1e6]}, {"R": 0.01, "delay": [0, 30]}], ids=["dear", "late"])
def test_an_input_that_the_design_hardly_uses_takes_over_all_the_same(changes):
    problem = HEATERS.replace(**changes)
    controller, delay = Controller.from_design(problem), problem.delay[1]
    x, state, pipe = np.array([20.0]), controller.initial_state(), [1.0] * delay
    for _ in range(3000):
        u, state = controller.predict(x, state)
        pipe.append(u[1])
        x = 20 + 0.9 * (x - 20) + 0.1 * (u[0] + pipe.pop(0) - 5) - 0.2
    assert x == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("limits", [HEATERS.to_dict()["input_limit"], None])
def test_a_limiter_of_ones_own_hands_over_too(limits):
    controller = Controller.from_design(HEATERS.replace(input_limit=limits))
    x, state = np.array([20.0]), controller.initial_state()
    for _ in range(3000):
        u = np.minimum(controller.predict(x, state)[0], [4.5, 10])
        x, state = 20 + 0.9 * (x - 20) + 0.1 * (u.sum() - 5) - 0.2, controller.advance(x, state, u)
    assert x == pytest.approx(20, abs=0.01)


def test_a_controller_that_is_made_from_the_parts_of_another_is_the_one_that_its_file_holds(tmp_path):
    narrower = Controller(CONTROLLER.K, CONTROLLER.offset + 0.1, input_limit=4.5, filter=CONTROLLER.filter)
    narrower.save(tmp_path / "controller.json")
    np.testing.assert_allclose(*(run(HEATERS, each, [-0.2] * 100)[1] for each in (narrower, Controller.load(tmp_path))))
