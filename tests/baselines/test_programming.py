import gymnasium as gym
import numpy as np
import pytest

from cclqr_gym import InputError, Problem, evaluate, load_problem, solve
from cclqr_gym.baselines import DynamicProgramming
from cclqr_gym.constraints import Constraint


def scalar(a=1, b=1, Q=1, noise=1, limits=None, **more):
    return Problem(a, b, Q, 1, noise, {"q": 1, "delta": 0.1} | (limits or {"epsilon": 2}), **more)


class Power(Constraint):
    def signal(self, x, u):
        return u[0] ** 2


BAND = {"lower": -1, "epsilon": 1}


@pytest.mark.parametrize(
    ("problem", "lam", "value"),
    [
        (scalar(), 20, 2.00666),
        (scalar(Q=0.001, noise=0.01, limits=BAND), 0.2, 0.000401),
        (scalar(Q=0.0001, noise=0.01, limits=BAND), 1, 0.000340),
        (scalar(0.95, 0.1, 0.1, 0.04, {"epsilon": 0.5}), 10, 0.2396),
    ],
)
def test_the_values_of_relative_value_iteration(problem, lam, value):
    found = DynamicProgramming(problem, lam)
    assert found.value == pytest.approx(value, rel=1e-3) and found.error < 2e-3 * value


def test_without_a_penalty_it_is_lqr_with_the_best_offset():
    problem = scalar(0.9, noise={"covariance": 1, "mean": 0.7}, target=5, limits={"epsilon": 7})
    found, best = DynamicProgramming(problem, 0), solve(problem, lam=0, affine=True)
    x = np.linspace(0, 30, 7)[:, None]
    assert (found.value, *found.risk) == pytest.approx((best.score.cost, *best.score.risk), rel=1e-4)
    np.testing.assert_allclose(found.predict(x)[0], best.controller.predict(x)[0], atol=1e-4)


@pytest.mark.slow
def test_two_plants_side_by_side_cost_their_sum():
    """The grid in two dimensions, with two inputs, against the one in one."""
    limits = [{"q": q, "epsilon": 0.5, "delta": 0.1} for q in np.eye(2)]
    both = DynamicProgramming(Problem(np.diag([0.95, 0.5]), np.diag([0.1, 1]), [0.1, 1], 1, 0.04, limits), 10)
    parts = (scalar(a, b, Q, 0.04, {"epsilon": 0.5}) for a, b, Q in ((0.95, 0.1, 0.1), (0.5, 1, 1)))
    expected = sum(DynamicProgramming(part, 10).value for part in parts)
    assert abs(both.value - expected) < min(both.error, 0.005 * expected)


TWO_BUMPS = {"weights": [0.8, 0.2], "means": [[-0.5], [2]], "covariances": [0.2, 0.5]}
KINDS = {
    "input limits": lambda: scalar(0.9, input_limit=0.5),
    "a limit on the input": lambda: Problem(0.9, 1, 1, 1, 1, {"r": 1, "epsilon": 0.5, "delta": 0.1}),
    "a round limit": lambda: Problem(1, 1, 0.1, 1, 1, {"quadratic": 1, "epsilon": 4, "delta": 0.1}),
    "recorded noise": lambda: scalar(noise={"samples": np.random.default_rng(0).exponential(size=(500, 1))}),
    "three inputs": lambda: Problem(1, [[1, 2, 0.5]], 1, [1, 9, 2], 1, {"q": 1, "epsilon": 1, "delta": 0.1}),
    "a mixture": lambda: scalar(noise=TWO_BUMPS),
    "a delay": lambda: scalar(delay=1, target=3, limits={"epsilon": 5}),
    "two states": lambda: load_problem("dcdc"),
}


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[pytest.mark.slow] * (i > 1)) for i, k in enumerate(KINDS)])
def test_the_policy_attains_its_value_in_simulation(kind):
    problem, lam = KINDS[kind](), 1.5 if kind == "two states" else 8
    policy = DynamicProgramming(problem, lam)
    found = evaluate(problem, policy, steps=400_000)
    error = 1.5 * (np.ptp(found.cost_ci) + lam * np.ptp(found.risk_ci)) / 2
    assert abs(found.cost + lam * found.risk[0] - policy.value) < error + policy.error < 0.04 * policy.value
    if kind not in ("input limits", "a round limit"):
        assert policy.value <= solve(problem, lam=lam, affine=True).score.lagrangian(lam) + policy.error


def test_lam_comes_from_the_environment_and_is_saved(tmp_path):
    policy = DynamicProgramming(gym.make("ChanceConstrainedLQR-v0", problem="tank", lam=0.1))
    policy.save(tmp_path / "dp.pth")
    assert policy.lam == 0.1 and DynamicProgramming.load(tmp_path / "dp.pth").value == policy.value
    with pytest.raises(InputError, match="give lam"):
        DynamicProgramming("tank")


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ("uav", "uav has 4"),
        (scalar(delay=2), "has 3, counting past inputs"),
        (scalar(sensor_noise=1), "sensors"),
        (scalar(noise=0), "needs noise"),
        (Problem(1, 1, 1, 1, 1, Power(1)), "only if it is linear"),
        (scalar(2, input_limit=0.5), "inputs cannot hold it"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(InputError, match=message):
        DynamicProgramming(problem, 1)
