"""What "proven" rests on: the search against other optimisers, the bounds, and the test of a result."""

import logging
import time

import numpy as np
import pytest
import scipy
from convex_reference import least_cost, mixed_problem

from cclqr_gym import Controller, InfeasibleError, Problem, score, solve
from cclqr_gym.baselines.sdp import solve_sdp
from cclqr_gym.exact import progress
from cclqr_gym.exact.proof import Goal
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.exact.search.branching import branch_and_bound
from cclqr_gym.exact.search.ceilings import ceiling
from cclqr_gym.exact.search.dual import Dual
from cclqr_gym.exact.search.gaussian import family


def integrators(count, step):
    """A chain of them, whose limit on the last binds."""
    A, B, first = np.eye(count) + step * np.eye(count, k=1), step * np.eye(count)[:, -1:], np.eye(count)[0]
    problem = Problem(A, B, 1, 1, 1, {"q": first, "upper": 1, "delta": 0.1})
    std = closed_loop(problem, problem.lqr_gain).variance[0] ** 0.5
    return problem.replace(constraints={"q": first, "upper": 1.2 * std, "delta": 0.1})


def test_a_tight_rate_limit_behind_a_delay():
    """Holding the first input still is a stationary point of the weights, 0.6 % above the optimum."""
    limits = [{"q": [0, 1], "upper": 0.4, "delta": 0.01}, {"rate": "u1", "lower": -0.01, "upper": 0.01, "delta": 0.01}]
    noise = {"covariance": [0.01, 0.04], "mean": [0, -0.05]}
    problem = Problem([[0.9, 0.04], [0.1, 0.8]], [[0.1, 0.1], [0.1, 0.05]], [0, 1], 0.1, noise, limits, delay=2)
    found = solve(problem, affine=True)
    assert found.score.cost <= 0.221254 and not found.local
    assert found.score.risk == pytest.approx([0.01, 0.01], rel=1e-6) and (found.lam > 0).all()
    still = solve(problem.with_delta([0.01, 1e-200]), affine=True)
    assert Goal(problem).tested(still.controller, still.lam, found.lower_bound).local


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_mixed_problems_against_a_cone_program(seed):
    problem = mixed_problem(seed, affine := seed % 3 > 0)
    found, other = solve(problem, affine=affine), least_cost(problem, affine)
    assert not found.local and (found.score.risk <= problem.deltas).all()
    assert found.lower_bound <= found.score.cost <= other * (1 + 2e-6)
    assert found.score.cost == pytest.approx(other, rel=2e-3)  # the program's filter is short, and its polygons inside
    assert found.score.risk[found.lam > 0] == pytest.approx(problem.deltas[found.lam > 0], rel=1e-3)


@pytest.mark.parametrize("affine", [False, True])
def test_each_part_of_the_test_can_fail(uav, affine):
    best, goal = solve(uav, affine=affine), Goal(uav)

    def unproven(delta, lam):
        return goal.tested(
            solve(uav, delta=delta, affine=affine).controller, np.array([lam]), best.lower_bound
        ).unproven

    assert not unproven(0.1, best.lam[0])
    assert "does not keep" in unproven(0.100001, best.lam[0])
    assert "has a multiplier" in unproven(0.099, best.lam[0])
    assert "lower bound" in unproven(0.0999, 0.0)
    assert "not exact" in solve(uav.replace(input_limit=12), affine=affine).unproven


def test_a_multiplier_is_the_slope_of_the_least_cost():
    problem = mixed_problem(2)
    found, steps = solve(problem, affine=True), 1e-4 * np.diag(problem.deltas)
    costs = [
        [solve(problem, delta=problem.deltas + s * step, affine=True).score.cost for s in (-1, 1)] for step in steps
    ]
    assert found.lam.any() and -np.diff(costs)[:, 0] / (2 * np.diag(steps)) == pytest.approx(
        found.lam, rel=1e-3, abs=1e-4
    )


def test_the_sdp_and_the_weights_of_integral_face_the_same_test(uav, scalar):
    assert not solve_sdp(uav).local and solve_sdp(uav.replace(input_limit=12)).local
    problem = scalar.replace(A=0.5, integral={"x1": 0.3})
    found, plain = solve(problem), solve(problem.without_integral())
    assert not found.local and found.lower_bound > found.score.cost > plain.score.cost


@pytest.mark.parametrize("lower", [-np.inf, -3.0, -0.7])
def test_the_derivatives_of_a_ceiling(lower):
    below, (height, slope, bend), above = (ceiling(lower - mean, 1 - mean, 0.05) for mean in (-1e-4, 0, 1e-4))
    assert slope == pytest.approx((above[0] - below[0]) / 2e-4, rel=1e-6)
    assert bend == pytest.approx((above[0] - 2 * height + below[0]) / 1e-8, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_for_a_lam_against_a_grid(seed):
    """From a poor start, the branching has to find the optimum, and may not certify the start."""
    rng = np.random.default_rng(seed)
    a, r, lam = rng.uniform(0.3, 1.2), 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(1.5, 2.5, 2)
    low, high, most = rng.uniform(1.5, 3, 3)
    limits = [{"q": 1, "lower": -low, "upper": high, "delta": 0.1}, {"r": 1, "upper": most, "delta": 0.1}]
    problem = Problem(a, 1, 1, r, 1, limits)

    def lagrangian(v):
        pole, x = v
        std, u, K, tail = (1 - pole**2) ** -0.5, (1 - a) * x, a - pole, scipy.special.ndtr
        risks = tail((x - high) / std) + tail((-low - x) / std), tail((u - most) / (abs(K) * std + 1e-300))
        return (1 + r * K**2) * std**2 + x**2 + r * u**2 + lam[0] * risks[0] + lam[1] * risks[1]

    grid = np.reshape(np.meshgrid(np.linspace(-0.95, 0.95, 200), np.linspace(-3, 3, 200)), (2, -1))
    least = scipy.optimize.minimize(lagrangian, grid[:, lagrangian(grid).argmin()], method="Nelder-Mead", tol=1e-12).fun
    dual = Dual(family(problem, True, np.zeros((1, 1))))
    point, bound = branch_and_bound(dual, lam, dual.lqr, 1e-6)
    assert least * (1 - 2e-6) < bound <= least * (1 + 1e-12) < dual.lqr.loop.cost + lam @ dual.lqr.risk
    assert point.loop.cost + lam @ point.risk == pytest.approx(least, rel=2e-6)
    assert not solve(problem, lam=lam, affine=True).local


def test_a_lam_under_which_a_limit_might_be_given_up_is_not_proven(scalar, cclqr, saved):
    problem = scalar.replace(constraints={"q": 1, "epsilon": -1, "delta": 0.1})
    found = solve(problem, lam=3, affine=True)
    assert found.local and found.lower_bound == pytest.approx(1.618034)
    status, printed, _ = cclqr("solve", "--problem", saved(problem), "--lam", 3, "--affine")
    assert status == 0 and "best affine controller found" in printed and "proven" not in printed


def test_a_delta_that_is_just_out_of_reach_is_told_from_the_least_risk(scalar):
    problem = scalar.replace(constraints={"q": 1, "epsilon": -scipy.special.ndtri(0.0500002), "delta": 0.05})
    with pytest.raises(InfeasibleError, match="delta = 5 %: the least reachable risk is 5.00002 %"):
        solve(problem)
    assert solve(problem, delta=0.0500004).score.risk <= 0.0500004


@pytest.mark.parametrize("noise", [1, [0, 1]])
@pytest.mark.parametrize("state", [0, 1])
def test_a_badly_scaled_plant_whose_inputs_cannot_narrow_the_signal(noise, state):
    """DAREX 12. An offset alone moves the signal from one standard deviation to z of them."""
    limit = {"q": np.eye(2)[state], "upper": 1, "delta": 0.1}
    problem = Problem([[0, 1e6], [0, 0]], [0, 1], 1, 1, noise, limit)
    std = closed_loop(problem, problem.lqr_gain).variance[0] ** 0.5
    found = solve(problem.replace(constraints=limit | {"upper": std}), affine=True)
    assert found.score.cost == pytest.approx(1e12 * (1 + (-scipy.special.ndtri(0.1) - 1) ** 2)) and not found.local


@pytest.mark.parametrize("upper", [0, -1e-6, -1])
def test_a_signal_that_no_noise_reaches_is_moved_just_inside_its_limit(upper):
    problem = Problem([[0, 1e6], [0, 0]], [0, 1], 1, 1, [1, 0], {"q": [0, 1], "upper": upper, "delta": 0.1})
    found = solve(problem, affine=True)
    assert found.score.risk == 0 and found.score.cost == pytest.approx(1 + 1e12 * upper**2, rel=1e-6)


@pytest.mark.parametrize("affine", [False, True])
def test_a_search_in_round_off_ends_with_an_answer_that_is_not_called_proven(affine, monkeypatch):
    problem, stages = integrators(24, 0.1), []
    monkeypatch.setattr("cclqr_gym.exact.search.sqp.report", stages.append)
    found = solve(problem, affine=affine)
    assert 0.0999 < found.score.risk <= 0.1 and found.local and not stages  # the local search would take thousands
    assert found.lower_bound < found.score.cost > score(problem, Controller.from_design(problem)).cost


def test_a_long_search_says_where_it_is_and_a_short_one_nothing(caplog, uav, monkeypatch):
    solve(uav)
    assert not caplog.records
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0.0)

    def report_and_wait(stage):
        progress.report(stage)
        while not any(stage in message for message in caplog.messages):
            time.sleep(0.001)

    monkeypatch.setattr(progress, "LATER_SECONDS", 0.001)
    monkeypatch.setattr("cclqr_gym.exact.search.dual.report", report_and_wait)
    solve(uav)
    assert "best linear controller" in caplog.text and "step 1 on the multipliers" in caplog.text
    assert {record.levelno for record in caplog.records} == {logging.WARNING}


@pytest.mark.parametrize(("count", "limit"), [(1, 1e-3), (2, 0.03), (3, 0.3)])
def test_a_limit_that_only_a_huge_multiplier_keeps_is_not_called_out_of_reach(count, limit):
    """Ever more detuned gains hold integrators with ever smaller inputs, at up to 1e10 times LQR's cost."""
    A, last = np.eye(count) + np.eye(count, k=1), np.eye(count)[-1]
    problem = Problem(A, last, 1, 1, last, {"r": 1, "lower": -limit, "upper": limit, "delta": 0.05})
    found = solve(problem)
    assert found.score.risk == pytest.approx(0.05, rel=1e-5) and not found.local


def test_a_weight_that_is_all_but_zero_changes_nothing(scalar):
    costs = [solve(scalar.replace(A=0.9, Q=Q), delta=0.025).score.cost for Q in (0, 1e-20)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize("affine", [False, True])
def test_the_least_risk_of_an_input_that_has_to_hold_an_unstable_plant(affine):
    """The least variance of u that holds x' = ax + u + w is a² - 1."""
    problem = Problem(2, 1, 1, 1, 1, {"r": 1, "lower": -(3**0.5), "upper": 3**0.5, "delta": 0.3})
    with pytest.raises(InfeasibleError, match="least reachable risk is 31.73 %"):
        solve(problem, affine=affine)


@pytest.mark.parametrize(("upper", "cost"), [(0, 1.4839), (-0.5, 1.7964)])
def test_a_lam_on_a_signal_that_no_noise_reaches(upper, cost):
    problem = Problem(np.diag([0.9, 0.5]), np.eye(2), 1, 1, [1, 0], {"q": [0, 1], "upper": upper, "delta": 0.05})
    assert solve(problem, lam=10, affine=True).score.lagrangian(10) == pytest.approx(cost, rel=1e-5)


def test_the_least_risk_is_the_least_although_a_weak_input_needs_a_huge_multiplier():
    """Only the second input moves the signal, and it has a millionth of the first one's reach."""
    problem = Problem(0.9 * np.eye(2), np.diag([1, 1e-6]), 1, 1, 1, {"q": [0, 1], "upper": 2, "delta": 0.01})
    with pytest.raises(InfeasibleError, match="least reachable risk is 2.275 %"):
        solve(problem)
