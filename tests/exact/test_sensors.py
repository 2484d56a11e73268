"""Design and scoring with sensors, delays, further weights and integrators."""

import control
import numpy as np
import pytest
import scipy
from random_plants import real_plant, simulate

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.baselines.sdp import solve_sdp
from cclqr_gym.exact import gradient

POSITIONS = {"outputs": ["x", "y"]}
HEATER = Problem(
    [[0.8, 0, 0], [0.1, 0.9, 0.1], [0, 0, 0.97]], [0.2, 0, 0], [0, 1, 0], 1, [0, 0, 1 - 0.97**2],
    {"output": "y", "upper": 0.85, "delta": 0.05}, outputs="y", C=[0, 1, 0], sensor_noise=0.01, delay=3,
)  # fmt: skip


def agrees(samples, truth):
    """Whether the mean of steps × copies is within five standard errors of the truth."""
    means = samples.mean(axis=0)
    return abs(means.mean() - truth) <= 5 * means.std(ddof=1) / np.sqrt(len(means))


@pytest.mark.parametrize(
    ("keys", "free", "least", "costs"),
    [
        (POSITIONS | {"sensor_noise": [1, 0.01]}, (124.80956, 0.24570), "5.161", (137.20497, 163.31588)),
        (POSITIONS | {"sensor_noise": 0.01}, (89.56247, 0.18530), "0.2397", (90.21271, 93.45595)),
        (POSITIONS | {"sensor_noise": 1e-12}, (84.47320, 0.17324), "0.0702", (84.71906, 86.93402)),
        (POSITIONS, (84.47314, 0.17324), "0.0702", (84.71901, 86.93395)),
        ({"delay": 1}, (162.31671, 0.28414), "11.2", (237.71169,)),
        ({"rate_weight": 1}, (117.10290, 0.22897), "0.0702", (122.18867, 131.20973)),
        ({"N": [[0.3, 0], [0, 0], [0, 0.3], [0, 0]]}, (72.08706, 0.18329), "0.0702", (72.58522, 75.19370)),
    ],
    ids=range(7),
)
def test_the_uav(uav, keys, free, least, costs):
    problem = uav.replace(**keys)
    unconstrained = solve(problem, lam=0).score
    assert (unconstrained.cost, *unconstrained.risk) == pytest.approx(free, rel=3e-5)
    for delta, cost in zip((0.15, 0.1), costs, strict=False):
        found = solve(problem, delta=delta)
        assert found.score.cost == pytest.approx(cost, rel=1e-5) and found.score.risk <= delta
        assert not (found.local or found.score.caveats)
    with pytest.raises(InfeasibleError, match=f"least reachable risk is {least}"):
        solve(problem, delta=1e-4)


def test_the_heater():
    costs = [solve(HEATER, **goal).score.cost + 0.01 for goal in ({"lam": 0}, {}, {"affine": True})]
    assert costs == pytest.approx([0.520850, 0.557463, 0.540156], abs=1e-6)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_a_design_keeps_its_word_in_a_plain_simulation(seed):
    problem = real_plant(seed)
    try:
        found = solve(problem, affine=bool(seed % 2))
    except InfeasibleError:
        found = solve(problem, lam=100, affine=bool(seed % 2))
    else:
        assert found.score.risk[0] == pytest.approx(problem.deltas[0], rel=1e-5) and not found.local
        assert (found.score.risk <= problem.deltas).all()
    costs, signals, _ = simulate(problem, found.controller, 600, 100, seed)
    assert not found.score.caveats and agrees(costs, found.score.cost)
    for limit, signal, risk in zip(problem.constraints, signals, found.score.risk, strict=True):
        assert agrees(signal >= limit.epsilon, risk) or (risk < 1e-4 and signal.max() < limit.epsilon)
    simulated = evaluate(problem, found.controller, steps=60_000)
    assert abs(simulated.cost - found.score.cost) < 2.5 * (simulated.cost_ci[1] - simulated.cost)
    assert (np.abs(simulated.risk - found.score.risk) < 1.25 * np.ptp(simulated.risk_ci, axis=1)).all()


@pytest.mark.parametrize("seed", range(8))
def test_no_nearby_controller_of_the_same_form_is_better(seed):
    problem, rng = real_plant(seed, integral=None), np.random.default_rng(seed)
    best = solve(problem, lam=30, affine=True)
    table, rest = best.controller.filter.to_dict(), np.r_[problem.output_target, best.controller.filter.start]
    for _ in range(20):
        memory = {key: value + 1e-4 * rng.normal(size=np.shape(value)) for key, value in table.items()}
        change = 1e-3 * rng.normal(size=best.controller.K.shape)
        other = Controller(best.controller.K + change, best.controller.offset + change @ rest, filter=memory)
        assert score(problem, other).lagrangian(30) >= best.score.lagrangian(30) * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_unconstrained_design_is_python_controls_lqg(seed):
    problem = real_plant(seed, delay=0, rate_weight=0, integral=None, sensor_noise=0.3)
    A, B, C, eye = problem.A, problem.B, problem.C, np.eye(problem.n)
    K = control.dlqr(A, B, problem.Q, problem.R, problem.N)[0]
    P = control.dlqe(A, eye, C, problem.noise.w_covariance, problem.sensor_noise)[1]
    L = P @ C.T @ np.linalg.inv(C @ P @ C.T + problem.sensor_noise)
    theirs = control.ss((A - B @ K) @ (eye - L @ C), (A - B @ K) @ L, -K @ (eye - L @ C), -K @ L, True)
    ours = solve(problem, lam=0).controller.to_statespace()
    for z in (1.5, 1j, -2):
        np.testing.assert_allclose(ours(z), theirs(z), rtol=1e-6, atol=1e-9)
    assert np.abs(control.feedback(control.ss(A, B, C, 0, True), ours, sign=1).poles()).max() < 1


@pytest.mark.parametrize("seed", range(0, 12, 2))
def test_the_sdp_agrees(seed):
    problem = real_plant(seed, sensor_noise=0.3)
    problem = problem.with_delta(solve(problem, lam=20).score.risk * [1, 1.1])
    assert solve_sdp(problem).score.cost == pytest.approx(solve(problem).score.cost, rel=1e-4)


@pytest.mark.parametrize("affine", [False, True])
def test_noise_with_a_mean_and_another_law(affine):
    problem = HEATER.replace(noise={"low": [0, -0.1, -0.4], "high": [0.04, 0.1, 0.4]}, integral={"y": 1e-3})
    found = solve(problem, lam=1, affine=affine)
    assert found.local and agrees(simulate(problem, found.controller, 1000, 100, 0)[0], found.score.cost)


def test_the_gradient_of_a_gain_on_the_outputs():
    problem, K = HEATER.replace(N=[0, 0.2, 0], rate_weight=1), np.array([[0.4]])
    up, down = (score(problem, K + step).lagrangian(5) for step in (1e-6, -1e-6))
    assert gradient(problem, K, 5).item() == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_a_fraction_of_a_steps_delay_against_finer_sampling():
    def step_response(dt, delay, steps):
        plant = Problem(
            [[0, 1], [-2, -1]], [0, 1], 1, 1, 1, {"r": 1, "upper": 1, "delta": 0.1}, dt=dt, continuous=True, delay=delay
        )
        plant = load_problem(plant.to_dict()).plant
        return scipy.signal.dlsim((plant.A, plant.B, plant.output_matrix, np.zeros((2, 1)), 1), np.ones(steps))[1]

    np.testing.assert_allclose(step_response(0.4, 1.25, 10), step_response(0.1, 5, 40)[::4], atol=1e-12)


def test_other_units_give_the_same_design():
    x, y, u = np.array([1e4, 1e-3, 1]), 1e5, 1e-4
    problem = HEATER.replace(rate_weight=0.5, integral={"y": 1e-3})
    other = problem.replace(
        A=problem.A * x[:, None] / x, B=problem.B * x[:, None] / u, Q=problem.Q / np.outer(x, x), R=1 / u**2,
        noise=problem.noise.w_covariance * np.outer(x, x), C=problem.C * y / x, sensor_noise=0.01 * y**2,
        rate_weight=0.5 / u**2, integral={"y": 1e-3 / y**2},
        constraints={"output": "y", "upper": 0.85 * y, "delta": 0.05},
    )  # fmt: skip
    ours, theirs = (solve(each, affine=True) for each in (problem, other))
    assert theirs.score.cost == pytest.approx(ours.score.cost, rel=1e-6) and not theirs.score.caveats


def test_only_what_needs_memory_has_it(uav, tmp_path):
    for keys in ({}, {"N": 0.1 * np.eye(4, 2)}, {"outputs": ["vy", "y", "vx", "x"]}, {"delay": 0, "sensor_noise": 0}):
        assert solve(uav.replace(**keys)).controller.to_dict()["format"] == 1
    assert solve(uav.replace(delay=[2, 0]), lam=1).controller.filter.size == 2
    assert uav.replace(delay=0, sensor_noise=0, C=np.eye(4), outputs=uav.states).to_dict() == uav.to_dict()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outputs": ["x", "vy"]}, r"no sensor sees the mode with eigenvalue 1 \(mostly y\)"),
        ({"integral": {"vx": 1}}, "no steady input can hold the integral of 'vx'"),
        ({"integral": {"x": 1, "y": 1, "vy": 1}}, "no steady input can hold"),
        (POSITIONS | {"integral": {"vx": 1}}, "names of outputs"),
        ({"integral": ["x"]}, "a weight for each output"),
        ({"N": 3 * np.eye(4, 2)}, "N makes the weights indefinite"),
        ({"delay": 201}, "the limits are 200"),
        ({"delay": 0.5}, "unless the plant is continuous"),
        ({"delay": -1}, "negative"),
        ({"outputs": ["height"]}, "needs C"),
        ({"C": np.eye(2, 3)}, "C must be any x 4"),
        (POSITIONS | {"sensor_noise": [1, -1]}, "sensor_noise must be positive"),
        (POSITIONS | {"constraints": {"output": "vx", "upper": 1, "delta": 0.1}}, "unknown output"),
    ],
    ids=range(13),
)
def test_bad_input_names_its_cause(uav, keys, message):
    with pytest.raises(InputError, match=message):
        uav.replace(**keys)


def test_a_new_delay_replaces_the_old_ones_fraction():
    shower = load_problem("shower")
    assert shower.late_B.any() and shower.replace(R=1).late_B.any() and not shower.replace(delay=2).late_B.any()
