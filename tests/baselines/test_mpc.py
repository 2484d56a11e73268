"""Scenario MPC, held against SCIP, brute force and the Riccati recursion."""

import itertools
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import scipy
from scip_reference import objective, scip_optimum
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from cclqr_gym import InputError, Problem, evaluate, load_problem
from cclqr_gym.baselines import ScenarioMPC, mpc
from cclqr_gym.baselines.staircase import search
from cclqr_gym.core.linalg import spectral_radius

PLANT_S = Problem(1, 1, 1, 1, 1, {"q": 1, "epsilon": 2, "delta": 0.1})


def planned(policy, x):
    """The policy's plan from x, and the scenarios that it is for."""
    w = policy.draw_scenarios(1)
    plans, proven = policy.planner.plan(x[None], w)
    assert proven.all()
    return plans[0], w[0]


def assert_matches_scip(policy, x, reach=30):
    problem = policy.problem
    plan, w = planned(policy, x)
    if problem.input_limit is not None:
        assert ((problem.input_limit[0] <= plan) & (plan <= problem.input_limit[1])).all()
    least = scip_optimum(problem, policy.lam, x, w, reach)[0]
    assert objective(problem, policy.lam, plan, x, w) == pytest.approx(least, rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "scenarios", "horizon", "states"), [(10, 4, 3, 2), (100, 4, 3, 2), (100, 20, 5, 1)])
def test_uav_against_scip(lam, scenarios, horizon, states):
    policy = ScenarioMPC("uav", lam, scenarios=scenarios, horizon=horizon, seed=lam)
    for x in np.random.default_rng(lam).normal([2, 1, 0, 0], [3, 3, 0.3, 0.3], size=(states, 4)):
        assert_matches_scip(policy, x, reach=300)


@pytest.mark.parametrize("seed", range(12))
def test_every_kind_of_limit_against_scip(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), rng.integers(1, 3)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    target, operating = 5 * rng.normal(size=n), rng.normal(size=m)
    q, r = rng.normal(size=(2, n)), rng.normal(size=m)
    limits = [
        {"q": q[0], "lower": q[0] @ target - 1.5, "epsilon": q[0] @ target + 0.7, "delta": 0.1},
        {"q": q[1], "lower": q[1] @ target - 0.5, "delta": 0.1},
        {"r": r, "lower": r @ operating - 0.4, "epsilon": r @ operating + 0.2, "delta": 0.1},
    ]
    problem = Problem(
        A * rng.uniform(0.5, 1.3) / spectral_radius(A),
        B,
        rng.uniform(0.2, 2, n),
        rng.uniform(0.2, 2, m),
        {"low": -np.ones(n), "high": 1.5} if seed % 3 else {"samples": rng.normal(size=(2, n))},
        limits,
        target=target,
        operating_input=operating,
        input_limit={"lower": operating - 0.3, "upper": operating + 0.8} if seed % 2 else None,
    )
    policy = ScenarioMPC(problem, rng.uniform(1, [30, 30, 3]), scenarios=3, horizon=2, seed=seed)
    assert_matches_scip(policy, target + rng.normal(size=n))


@pytest.mark.parametrize("coupling", [0.0, 1e-17, 1e-200])
@pytest.mark.parametrize("position", [0.0, 3.0])
def test_a_signal_that_the_first_input_cannot_move(coupling, position):
    problem = Problem([[1, 1], [0, 1]], [coupling, 1], 1, 1, 0.3, {"q": [1, 0], "epsilon": 0.5, "delta": 0.1})
    assert_matches_scip(ScenarioMPC(problem, 50, scenarios=4, horizon=3, seed=0), np.array([position, 0.2]))


def least_distance(G, ceilings):
    """The least |v|²/2 with Gv <= ceilings, reduced to non-negative least squares."""
    system = -np.column_stack([G, ceilings]).T
    residual = scipy.optimize.nnls(system, np.eye(len(system))[-1])[1]
    return (1 / residual**2 - 1) / 2 if residual > 1e-7 else np.inf


def test_the_search_against_every_combination_of_counts():
    rng = np.random.default_rng(0)
    for trial in range(120):
        # Rows repeat, oppose each other or outnumber the variables, steps coincide, and a row may be hard.
        G = rng.normal(size=(4, rng.integers(1, 6)))
        G[1] = rng.choice([G[1], G[0], -G[0]])
        G /= np.linalg.norm(G, axis=1, keepdims=True)
        steps = np.sort(rng.normal(size=(4, 3))).round(trial % 3) + rng.normal(-0.3, 0.1, size=(4, 1))
        penalty = np.r_[10 ** rng.uniform(-1.5, 1, 3), np.inf if trial % 2 else 1.0]
        ceilings = np.column_stack([steps, np.full(4, 1e3)])
        least = min(
            least_distance(G, ceilings[range(4), counts]) + np.repeat(penalty, counts).sum()
            for counts in itertools.product(*(range(4 if np.isfinite(p) else 1) for p in penalty))
        )
        duals, proven = np.empty((1, 4)), np.empty(1, dtype=bool)
        search(G @ G.T, steps[None], penalty, np.full(4, 1e-10), 1000, duals, proven)
        v = -G.T @ duals[0]
        counts = (steps + 1e-8 < (G @ v)[:, None]).sum(axis=1)
        assert proven[0]
        assert v @ v / 2 + np.repeat(penalty, counts).sum() == pytest.approx(least, abs=1e-7)


def test_two_steps_against_a_grid():
    problem = PLANT_S.replace(constraints={"q": 1, "lower": -1, "epsilon": 0.8, "delta": 0.1}, input_limit=2)
    policy = ScenarioMPC(problem, 30, horizon=2, seed=0)
    u0, u1 = np.meshgrid(*2 * [np.linspace(-2, 2, 201)], indexing="ij")
    for x in np.linspace(-3, 3, 25):
        plan, w = planned(policy, np.array([x]))
        x1 = x + u0[..., None] + w[:, 0, 0]
        x2 = x1 + u1[..., None] + w[:, 1, 0]
        violations = sum(((y >= 0.8) | (y <= -1)).mean(axis=-1) for y in (x1, x2))
        grid = x**2 + u0**2 + u1**2 + (x1**2).mean(axis=-1) + 30 * violations
        assert objective(problem, 30, plan, np.array([x]), w) <= grid.min() + 1e-4


def test_without_a_penalty_or_noise_it_is_finite_horizon_lqr():
    problem = load_problem("uav").replace(noise=0.0)
    A, B, Q, R = problem.A, problem.B, problem.Q, problem.R
    P = np.zeros((4, 4))
    for _ in range(5):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
    x = np.random.default_rng(0).normal(size=(6, 4))
    np.testing.assert_allclose(ScenarioMPC(problem, 0).predict(x)[0], -x @ K.T, atol=1e-12)


def test_scenarios_follow_the_law_and_its_mean_is_countered():
    policy = ScenarioMPC(PLANT_S.replace(noise={"samples": [[3], [5]]}), 0, horizon=2, seed=0)
    assert set(policy.draw_scenarios(3).flat) == {3, 5}
    # u minimises u² + mean (u + w)².
    assert policy.predict(np.zeros((500, 1)))[0].mean() == pytest.approx(-2, abs=0.02)


def test_a_plan_on_a_limit_does_not_count_as_a_violation():
    problem = PLANT_S.replace(constraints={"r": 1, "lower": -0.3, "delta": 0.1})
    u = ScenarioMPC(problem, 1000, seed=0).predict(np.linspace(3, 5, 50)[:, None])[0]
    assert (u.astype(np.float32).astype(float) > -0.3).all()
    assert u.max() < -0.2999


def test_other_units_give_the_same_plans():
    uav = load_problem("uav").replace(input_limit=6)
    x, u, cost = np.array([1e6, 1e-3, 1.0, 1e-7]), np.array([1e-5, 1e4]), 1e-12
    limit = {"q": 1e-9 * uav.constraints[0].q / x, "epsilon": 5e-9, "delta": 0.1}
    A, B, Q = x[:, None] * uav.A / x, x[:, None] * uav.B / u, cost * uav.Q / np.outer(x, x)
    other = Problem(A, B, Q, cost / u**2, uav.noise.w_covariance * np.outer(x, x), limit, input_limit=6 * u)
    policy = ScenarioMPC(uav, 100, seed=0)
    states, w = 3 * np.random.default_rng(0).normal(size=(200, 4)), policy.draw_scenarios(200)
    plans = ScenarioMPC(other, 100 * cost).planner.plan(states * x, w * x)[0]
    np.testing.assert_allclose(plans / u, policy.planner.plan(states, w)[0], atol=1e-9)


def test_a_tight_input_limit_far_from_the_target():
    problem = PLANT_S.replace(input_limit=0.1)
    policy, fresh = (ScenarioMPC(problem, seed=0) for _ in range(2))
    u = policy.predict([[10.0], [-10.0], [1e6]])[0]
    assert u.ravel() == pytest.approx([-0.1, 0.1, -0.1])
    assert np.abs(u).max() <= 0.1
    fresh.predict(np.zeros((3, 1)))
    later = np.linspace(-1, 1, 9)[:, None]
    np.testing.assert_array_equal(policy.predict(later)[0], fresh.predict(later)[0])
    assert (policy.decisions, policy.node_limit_hits) == (12, 0)


def test_a_batch_is_its_rows_one_by_one(monkeypatch):
    x = 3 * np.random.default_rng(0).normal(size=(40, 4))
    policy = ScenarioMPC(lam=100, seed=3)
    w = policy.draw_scenarios(40)
    singly = [policy.planner.plan(x[[i]], w[[i]])[0][0] for i in range(40)]
    np.testing.assert_allclose(policy.planner.plan(x, w)[0], singly, atol=1e-9)

    monkeypatch.setattr(mpc, "CHUNK", 1)
    together, apart = (ScenarioMPC(lam=100, seed=3) for _ in range(2))
    np.testing.assert_array_equal(together.predict(x)[0], [apart.predict(row)[0] for row in x])


def test_seeds():
    x = np.ones(4)
    assert ScenarioMPC(seed=1).predict(x)[0][0] != ScenarioMPC(seed=2).predict(x)[0][0]
    plant_noise = PLANT_S.noise.sample(np.random.default_rng(1), 100)
    assert not np.isin(ScenarioMPC(PLANT_S, seed=1).draw_scenarios(1), plant_noise).any()


def test_the_node_limit_is_counted_and_leaves_a_feasible_plan():
    policy = ScenarioMPC(load_problem("uav").replace(input_limit=4), 100, seed=0, node_limit=1)
    u = policy.predict([[4, 0, 0, 0], [-1000, 0, 0, 0]])[0]
    assert (policy.decisions, policy.node_limit_hits) == (2, 1)
    assert np.abs(u).max() <= 4


@pytest.mark.parametrize(("lam", "cost", "risk"), [(10, 88.1, 0.151), (100, 93.9, 0.022)])
def test_closed_loop_on_the_uav(lam, cost, risk):
    # The reference figures are from 30,000 steps, which fix the cost to about 2 % and the risk to 6 to 10 %.
    policy = ScenarioMPC("uav", lam, seed=0)
    result = evaluate("uav", policy, steps=60_000)
    assert result.cost == pytest.approx(cost, rel=0.02)
    assert result.risk[0] == pytest.approx(risk, rel=0.1)
    assert result.exact is None
    assert policy.node_limit_hits == 0


def test_sb3_evaluates_it():
    env = gym.make("ChanceConstrainedLQR-v0", max_episode_steps=20)
    policy = ScenarioMPC(env, seed=0)
    lengths = evaluate_policy(policy, Monitor(env), n_eval_episodes=2, return_episode_rewards=True)[1]
    assert (lengths, policy.decisions) == ([20, 20], 40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"problem": PLANT_S.replace(constraints={"quadratic": 1, "epsilon": 4, "delta": 0.1})},
            "not linear",
        ),
        ({"problem": PLANT_S.replace(A=3), "horizon": 40}, "Use at most 16"),
        ({"lam": -1}, "lam must not be negative"),
        ({"lam": [1, 2]}, "lam must be a list of 1"),
        ({"scenarios": 0}, "scenarios must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"node_limit": 0}, "node_limit must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        ScenarioMPC(**arguments)


def test_the_package_does_not_load_numba():
    code = "import sys, cclqr_gym.baselines; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
