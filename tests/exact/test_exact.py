import json
from fractions import Fraction

import control
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from random_plants import hard_plant

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.core.linalg import lyapunov, spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.descent import descend
from cclqr_gym.exact import gradient
from cclqr_gym.exact.scoring import closed_loop

seeds = st.integers(0, 10**6)


def random_problem(seed, constraints=1):
    """A stabilisable plant whose constraints bind and can be met."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 3)
    A, B, q = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(constraints, n))
    A *= rng.uniform(0.5, 1.1) / spectral_radius(A)
    limits = [{"q": row, "epsilon": 1, "delta": 0.1} for row in q]
    problem = Problem(A, B, rng.uniform(0.5, 2, n), rng.uniform(1, 5, m), rng.uniform(0.5, 2, n), limits)
    std = np.sqrt(closed_loop(problem, lqr_gain(A, B, problem.Q + 3 * q.T @ q, problem.R)).variance)
    return problem.replace(constraints=[c | {"epsilon": 1.282 * s} for c, s in zip(limits, std, strict=True)])


@given(seeds)
def test_matrix_equations_agree_with_other_libraries(seed):
    p = random_problem(seed)
    np.testing.assert_allclose(p.lqr_gain, control.dlqr(p.A, p.B, p.Q, p.R)[0], rtol=1e-7, atol=1e-9)
    closed = p.A - p.B @ p.lqr_gain
    expected = scipy.linalg.solve_discrete_lyapunov(closed, p.Q)
    np.testing.assert_allclose(lyapunov(closed, p.Q), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("lam", "cost", "risk"), [(1, 88.900389, 0.177686), (10, 88.951661, 0.168414), (100, 93.037327, 0.087428)]
)
def test_the_optimum_for_a_multiplier(uav, lam, cost, risk):
    found = solve(uav, lam=lam, exploration=1)
    assert (found.score.cost, *found.score.risk) == pytest.approx((cost, risk), abs=2e-6)
    assert np.abs(gradient(uav, found.controller.K, lam, exploration=1)).max() < 1e-3


@pytest.mark.parametrize(
    ("delta", "linear", "affine"),
    [(0.15, 84.71901, 84.53534), (0.1, 86.93395, 85.18490), (0.01, 111.32131, 92.17305)],
)
def test_the_optimum_for_a_delta(uav, delta, linear, affine):
    for is_affine, cost in ((False, linear), (True, affine)):
        found = solve(uav, delta=delta, affine=is_affine).score
        assert found.cost == pytest.approx(cost, abs=1e-5)
        assert delta - 1e-7 < found.risk[0] <= delta


def test_slack_binding_and_unreachable_deltas(scalar):
    slack, binding = solve(scalar), solve(scalar, delta=0.025)
    assert (slack.controller.K.item(), slack.lam[0]) == pytest.approx((0.618034, 0), abs=1e-6)
    assert (binding.controller.K.item(), binding.score.cost) == pytest.approx((0.800914, 1.709208), abs=1e-6)
    with pytest.raises(InfeasibleError, match=r"2\.275 %.*--affine"):
        solve(scalar, delta=0.01)
    assert solve(scalar, delta=0.01, affine=True).score.risk == pytest.approx(0.01)


def test_a_duality_gap(duality_gap):
    found = solve(duality_gap)
    assert (*found.controller.K[0], found.score.cost) == pytest.approx((0.766122, 0, 0.587998), abs=1e-6)
    assert solve(duality_gap, lam=2.0).score.risk > 0.35
    assert solve(duality_gap, lam=2.1).score.risk < 0.04


@given(seeds)
def test_the_gradient_matches_finite_differences(seed):
    p = random_problem(seed)
    limits = [
        {"q": p.constraints[0].q, "lower": -1, "upper": 2, "delta": 0.1},
        {"input": "u1", "upper": 1, "delta": 0.1},
    ]
    p = p.replace(noise={"covariance": p.noise.covariance, "mean": 0.2}, constraints=limits)
    D = 1e-6 * np.random.default_rng(seed).normal(size=p.lqr_gain.shape)
    up, down = (score(p, p.lqr_gain + s * D, exploration=0.3).lagrangian([7, 3]) for s in (1, -1))
    slope = np.sum(gradient(p, p.lqr_gain, [7, 3], exploration=0.3) * D)
    assert slope == pytest.approx((up - down) / 2, rel=1e-3, abs=1e-12 * up)


@pytest.mark.slow
@given(seeds, st.booleans())
def test_a_change_of_units_changes_nothing(seed, affine):
    p, rng = random_problem(seed, 2), np.random.default_rng(seed)
    T, U = 10.0 ** rng.uniform(-3, 3, p.n), 10.0 ** rng.uniform(-3, 3, p.m)
    limits = [{"q": c.q / T, "epsilon": c.epsilon, "delta": c.delta} for c in p.constraints]
    weights = 1e4 * p.Q / np.outer(T, T), 1e4 * p.R / np.outer(U, U)
    other = Problem(T[:, None] * p.A / T, T[:, None] * p.B / U, *weights, p.noise.covariance * np.outer(T, T), limits)
    before, after = solve(p, affine=affine), solve(other, affine=affine)
    assert after.score.cost == pytest.approx(1e4 * before.score.cost, rel=1e-6)
    np.testing.assert_allclose(after.controller.K * T / U[:, None], before.controller.K, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@given(seeds)
def test_exact_figures_match_simulation(seed):
    p = random_problem(seed, 2)
    found = evaluate(p, solve(p, affine=True).controller, steps=200_000, seed=seed)
    assert abs(found.cost - found.exact.cost) < 2 * (found.cost_ci[1] - found.cost)
    assert (abs(found.risk - found.exact.risk) < np.ptp(found.risk_ci, axis=1)).all()


@pytest.mark.parametrize("affine", [False, True])
def test_mixed_limits_and_a_noise_mean_against_a_direct_search(affine):
    """The plant needs a steady input to hold a shift. The reference shares no code with `solve`."""
    upper = 1.8 if affine else 2.2
    limits = [{"q": 1, "lower": -3, "upper": upper, "delta": 0.06}, {"r": 1, "lower": -1.6, "delta": 0.1}]
    found = solve(Problem(0.8, 1, 1, 3, {"covariance": 1, "mean": 0.3}, limits), affine=affine)

    def figures(v):
        K, shift = v[0], v[1] * affine
        std, x = (1 - (0.8 - K) ** 2) ** -0.5, (shift + 0.3) / (0.2 + K)
        u, normal = shift - K * x, scipy.stats.norm
        risks = normal.sf(upper, x, std) + normal.cdf(-3, x, std), normal.cdf(-1.6, u, K * std)
        return (1 + 3 * K**2) * std**2 + x**2 + 3 * u**2, np.array([0.06, 0.1]) - risks

    room = {"type": "ineq", "fun": lambda v: figures(v)[1]}
    best = scipy.optimize.minimize(
        lambda v: figures(v)[0], [0.7, 0], constraints=room, bounds=[(0.1, 1.5), (-2, 2)], tol=1e-12
    )
    assert found.score.cost == pytest.approx(best.fun, rel=1e-6)
    assert found.lam[0] > 0 and found.local == (not affine)


def test_a_set_point_only_moves_the_origin(scalar):
    moved = scalar.replace(target=45, operating_input=7, constraints={"q": 1, "epsilon": 47, "delta": 0.01})
    here, there = solve(scalar, delta=0.01, affine=True), solve(moved, affine=True)
    assert there.score.cost == pytest.approx(here.score.cost)
    assert there.controller.predict([46])[0] == pytest.approx(7 + here.controller.predict([1])[0])


def test_approximations_are_never_called_exact(scalar):
    assert not score(scalar.replace(input_limit=100), 0.6).caveats
    assert "input_limit" in score(scalar.replace(input_limit=1), 0.6).caveats[0]
    with pytest.raises(InputError, match="cannot solve.*not linear"):
        solve(scalar.replace(constraints={"quadratic": 1, "epsilon": 4, "delta": 0.1}))


@pytest.mark.parametrize("gauss_newton", [False, True])
def test_known_model_descent_is_stable_and_converges_linearly(uav, gauss_newton):
    gains = list(descend(uav, 100, gauss_newton=gauss_newton, exploration=1))
    best = solve(uav, lam=100, exploration=1).score.lagrangian(100)
    gaps = np.array([score(uav, K, exploration=1).lagrangian(100) - best for K in gains])
    assert max(spectral_radius(uav.A - uav.B @ K) for K in gains) < 1
    assert gaps[-1] < 1e-9
    assert (gaps[1:] / gaps[:-1])[gaps[:-1] > 1e-8].max() < 0.9


@pytest.mark.parametrize("name", ["stiff drive", "slow tanks", "long rod"])
def test_hard_plants(name):
    problem, cost = hard_plant(name)
    found = solve(problem)
    assert found.score.cost == pytest.approx(cost, rel=1e-6) and found.score.risk <= problem.deltas and not found.local


def test_the_published_plants(shared):
    for name, expected in json.loads((shared / "plants-expected.json").read_text()).items():
        problem = load_problem(shared / "plants" / f"{name}.json")
        found = solve(problem).score
        assert found.cost == pytest.approx(expected["cost"], rel=1e-6), name
        assert (found.risk <= problem.deltas).all(), name


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("lam", [1e3, 1e8, 1e30, 1e300])
def test_a_huge_multiplier_is_never_worse_than_the_optimum_of_any_delta(uav, lam, affine):
    found = solve(uav, lam=lam, affine=affine)
    for delta in (0.1, 1e-3, 7.1e-4, *(1e-8, 2e-8, 1e-30, 1e-300) * affine):
        assert found.score.lagrangian(lam) <= solve(uav, delta=delta, affine=affine).score.lagrangian(lam) * (1 + 1e-9)
    assert not found.local


@pytest.mark.parametrize("lam", [10, 100, 1e4])
def test_a_set_point_far_beyond_its_limit_against_a_grid(scalar, lam):
    problem = scalar.replace(constraints={"q": 1, "epsilon": -8, "delta": 0.1})
    K, mean = np.meshgrid(np.linspace(0.01, 1.99, 600), np.linspace(-14, 0, 600))
    variance = 1 / (1 - (1 - K) ** 2)
    grid = (1 + K**2) * variance + mean**2 + lam * scipy.special.ndtr((mean + 8) / np.sqrt(variance))
    assert solve(problem, lam=lam, affine=True).score.lagrangian(lam) <= grid.min() * (1 + 1e-6)
    assert solve(problem, lam=lam).local  # a larger variance would lower the risk, and is not searched


def test_what_is_called_exact_is_right_in_rational_arithmetic(scalar):
    exact = []
    for K in 10.0 ** -np.arange(1, 16):
        found, truth = score(scalar, K), (1 + Fraction(K) ** 2) / (1 - (1 - Fraction(K)) ** 2)
        exact.append(found.cost_is_exact)
        assert not found.cost_is_exact or found.cost == pytest.approx(float(truth), rel=1e-4)
    assert all(exact[:10]) and not exact[-1]


def test_a_signal_that_is_a_small_difference_of_large_ones_is_not_exact():
    noise = {"covariance": [1e16, 1], "matrix": [[1, 0], [1, 1]]}
    problem = Problem(0.5 * np.eye(2), np.eye(2), 1, 1, noise, {"q": [-1, 1], "epsilon": 1, "delta": 0.1})
    assert "round-off" in score(problem, np.zeros((2, 2))).caveats[0]


def test_limits_that_the_formulas_ignore(scalar):
    assert not score(scalar, Controller(0.6, input_limit=0.5)).cost_is_exact  # the controller's own
    gusts = {"weights": [0.9999, 0.0001], "means": [0, 0], "covariances": [1, 1e4]}
    assert not score(scalar.replace(noise=gusts, input_limit=8), 0.6).cost_is_exact
    assert "beyond what" in score(scalar.replace(A=1.2, input_limit=2), 0.8).caveats[-1]  # once in 2e7 steps
    assert len(score(scalar.replace(A=1.2, input_limit=4), 0.8).caveats) == 1
    swinging = evaluate(scalar.replace(A=0.5, input_limit=1), Controller(3), steps=10_000)
    assert not swinging.diverged and 2 < swinging.cost < 5


def test_a_signal_that_rests_on_its_limit_always_violates(scalar):
    resting = scalar.replace(noise=0, constraints={"q": 1, "epsilon": 0, "delta": 0.6})
    assert score(resting, 0.5).risk == evaluate(resting, Controller(0.5), steps=1000).risk == 1
