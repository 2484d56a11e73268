"""The true risk under each law of noise, against closed forms, enumeration and long simulations."""

import itertools

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from cclqr_gym import Controller, InfeasibleError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.baselines import CLQR
from cclqr_gym.exact import gradient
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.noise import Gaussian, Mixture, Recorded, StudentT, Uniform

WIND = load_problem("uav-wind")
E = WIND.noise.matrix
LAWS = {
    "mixture": WIND.noise,
    "student_t": StudentT([[400, 10], [10, 5]], 3.5, mean=[1, 0], matrix=E),
    "uniform": Uniform([-35, -4], [37, 4], matrix=E),
    "recorded": Recorded(WIND.noise.draw(np.random.default_rng(0), 400).T, matrix=E),
}
LIMITS = [
    {"q": [1, 0.1, 2, 0.2], "epsilon": 20, "delta": 0.05},
    {"input": "ax", "lower": -30, "upper": 40, "delta": 0.1},
]
SENSORS = {"outputs": ["x", "y"], "sensor_noise": [1, 0.01], "delay": [0, 1]}


def scalar(noise, epsilon, delta=0.01):
    return Problem(1, 1, 1, 1, noise, {"q": 1, "epsilon": epsilon, "delta": delta})


def is_within_its_error(found, truth):
    return abs(found.risk[0] - truth) <= found.risk_error[0]


@pytest.mark.parametrize("dof", [2.05, 3, 8, 200, 1e15])
def test_a_deadbeat_loop_has_students_own_tail(dof):
    found = score(scalar(StudentT(1, dof), 2), 1)
    assert not found.caveats and is_within_its_error(found, scipy.stats.t.sf(2 * np.sqrt(dof / (dof - 2)), dof))


@pytest.mark.parametrize("epsilon", [-0.3, 0.5, 0.98, 0.9995, 1, 1.2, 1e9, -1e9])
def test_a_deadbeat_loop_has_the_uniform_laws_own_tail(epsilon):
    found = score(scalar(Uniform(-1, 1), epsilon), 1)
    assert is_within_its_error(found, np.clip((1 - epsilon) / 2, 0, 1))
    assert not found.caveats or abs(epsilon - 1) < 1e-3  # at the edge of the support the integral is slow


def test_a_delay_line_sums_uniforms_to_irwin_and_halls_law():
    line = Problem(
        np.eye(3, k=-1),
        [1, 0, 0],
        1,
        1,
        Uniform(0, 1, matrix=[1, 0, 0]),
        {"q": [1, 1, 1], "epsilon": 2.5, "delta": 0.05},
    )
    found = score(line, [0, 0, 0])
    assert not found.caveats and is_within_its_error(found, 0.5**3 / 6)


def test_a_coin_halved_at_each_step_is_uniform():
    assert is_within_its_error(score(scalar(Recorded([[-1], [1]]), 1.7, 0.1), 0.5), 0.3 / 4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-0.15, 0.15), st.floats(0.02, 0.5), st.floats(0.01, 2), st.floats(-2, 6))
def test_a_mixture_agrees_with_the_enumeration_of_its_components(pole, share, variance, epsilon):
    weights, means, variances = np.array([1 - share, share]), np.array([-0.2, 4]), np.array([variance, 0.5])
    paths, powers = np.array(list(itertools.product((0, 1), repeat=13))), pole ** np.arange(13)
    tails = scipy.stats.norm.sf(epsilon, means[paths] @ powers, np.sqrt(variances[paths] @ powers**2))
    found = score(scalar(Mixture(weights, means[:, None], list(variances)), epsilon), 1 - pole)
    assert not found.caveats and abs(found.risk[0] - weights[paths].prod(axis=1) @ tails) <= found.risk_error[0] + 1e-9


def test_a_recording_behind_a_noisy_input_is_a_mixture_of_its_rows():
    samples = np.random.default_rng(1).exponential(size=(3000, 1))
    found = score(scalar(Recorded(samples), 4), 1, exploration=0.04)
    assert not found.caveats and is_within_its_error(found, scipy.stats.norm.sf(4, samples, 0.2).mean())


@pytest.mark.parametrize(
    ("samples", "epsilon", "truth"), [(np.linspace(-1, 1, 101), 0.905, 5 / 101), ([-1.0, 1.0], 1, 0.5)]
)
def test_a_lattice_is_simulated_and_says_so(samples, epsilon, truth):
    found = score(scalar(Recorded(np.reshape(samples, (-1, 1))), epsilon), 1)
    assert "simulated" in found.caveats[0] and found.cost_is_exact
    assert is_within_its_error(found, truth) and found.risk_error[0] < 0.01 * truth


@pytest.mark.slow
def test_a_users_own_law_is_simulated_and_solved():
    class Laplace(Uniform):
        def draw(self, rng, count):
            return rng.laplace(0, np.sqrt(1 / 6), (1, count))  # with the variance of the uniform law

    problem = scalar(Laplace(-1, 1), 1.5, 0.015)
    found = score(problem, 1)
    assert "simulated" in found.caveats[0] and is_within_its_error(found, np.exp(-1.5 * np.sqrt(6)) / 2)
    best = solve(problem, affine=True)
    assert best.local and 0.014 < best.score.risk[0] < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, SENSORS], ids=["state", "sensors"])
@pytest.mark.parametrize("law", LAWS)
def test_every_law_agrees_with_a_long_simulation(law, changes):
    problem = WIND.replace(noise=LAWS[law], constraints=LIMITS, **changes)
    controller = Controller.from_design(problem, None, np.array([-1.0, 0.2]))
    found = evaluate(problem, controller, steps=3_000_000)
    assert not found.exact.caveats and (found.exact.risk_error < 1e-5).all()
    assert (abs(found.exact.risk - found.risk) < np.diff(found.risk_ci)[:, 0]).all()  # four standard errors
    moments = Gaussian(problem.noise.w_covariance, mean=problem.noise.w_mean)
    assert (
        abs(score(problem.replace(noise=moments), controller).risk - found.risk) > np.diff(found.risk_ci)[:, 0]
    ).any()


@pytest.mark.parametrize("law", LAWS)
def test_the_gradient_is_that_of_the_true_risk(law):
    problem, lam = WIND.replace(noise=LAWS[law], constraints=LIMITS), [3000, 2000]
    K, step = problem.initial_gain, 1e-5 * np.random.default_rng(0).normal(size=(2, 4))
    ahead, behind = (score(problem, K + sign * step, exploration=1).lagrangian(lam) for sign in (1, -1))
    assert np.sum(gradient(problem, K, lam, exploration=1) * step) == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_the_risk_does_not_depend_on_the_units():
    units = np.diag([1e6, 1e-3, 1, 1e3])
    back = np.linalg.inv(units)
    noise = Mixture(WIND.noise.weights, WIND.noise.means, WIND.noise.covariances, matrix=units @ E)
    limit = {"q": np.array([1, 0.1, 2, 0.2]) @ back, "epsilon": 20, "delta": 0.01}
    other = Problem(units @ WIND.A @ back, units @ WIND.B, back @ WIND.Q @ back, 1, noise, limit)
    assert score(other, WIND.lqr_gain @ back).risk[0] == pytest.approx(0.0719406, abs=1e-7)


def test_an_input_limit_counts_only_if_the_true_law_reaches_it():
    assert not score(scalar(Uniform(-1, 1), 0.9).replace(input_limit=1.5), 1).caveats
    assert "binds in 20 %" in score(scalar(Uniform(-1, 1), 0.9).replace(input_limit=0.8), 1).caveats[0]
    assert "input_limit" in score(scalar(StudentT(1, 3), 5).replace(input_limit=20), 1).caveats[0]


@pytest.mark.parametrize(
    ("delta", "affine", "cost"),
    [(0.01, False, 510.753), (0.01, True, 489.926), (1e-3, False, 580.309), (1e-3, True, 525.370)],
)
def test_the_wind_is_solved_to_its_true_risk(delta, affine, cost):
    found = solve(WIND, delta=delta, affine=affine)
    assert found.local and not found.score.caveats and found.score.cost == pytest.approx(cost, rel=1e-5)
    assert 0.999 * delta < found.score.risk[0] <= delta - found.score.risk_error[0]


def test_the_papers_design_remains_and_is_scored_truly():
    for found in solve(WIND, gaussian=True), CLQR(WIND).solution, CLQR(WIND, method="sdp").solution:
        assert found.local and (found.score.cost, found.score.risk[0]) == pytest.approx((488.565, 0.0218153), rel=1e-4)


def test_lqr_is_the_proven_optimum_where_it_keeps_the_true_risk():
    found = solve(WIND, delta=0.08)
    assert not found.local and found.lam == 0 and np.allclose(found.controller.K, WIND.lqr_gain)
    assert solve(WIND, delta=0.06).lam > 0 and solve(WIND, delta=0.06, gaussian=True).lam == 0


def test_a_deltas_multiplier_leads_back_to_its_controller():
    found = solve(WIND)
    assert solve(WIND, lam=found.lam).score.risk == pytest.approx(found.score.risk, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("law", ["student_t", "uniform", "recorded"])
def test_several_constraints_are_put_on_their_deltas(law, affine):
    problem = WIND.replace(
        noise=LAWS[law], constraints=[LIMITS[0], {"state": "vy", "lower": -2, "upper": 2, "delta": 0.1}]
    )
    problem = problem.with_delta(score(problem, problem.lqr_gain).risk * [0.5, 0.95])
    found = solve(problem, affine=affine)
    assert (found.lam > 0).all() and (found.score.risk <= problem.deltas).all()
    assert found.score.risk == pytest.approx(problem.deltas, rel=1e-3)


@pytest.mark.slow
def test_an_offset_clears_gusts_that_leave_the_risk_flat():
    gusts = Mixture([0.97, 0.03], [[-0.6], [19.4]], [0.1, 0.1])
    problem = Problem(0.5, 1, 1, 1, gusts, {"q": 1, "epsilon": 3, "delta": 0.01})
    found, plain = solve(problem, affine=True).score, score(problem, Controller([[0.5]], -17))
    assert plain.risk <= 0.01 and found.cost < plain.cost and found.risk == pytest.approx(0.01, rel=1e-3)
    assert solve(problem, lam=1e5, affine=True).score.lagrangian(1e5) < score(
        problem, Controller([[0.5]], -22)
    ).lagrangian(1e5)


def test_a_simulation_follows_the_terms_that_a_narrow_core_makes_count():
    weights, variances = np.array([0.99, 0.01]), np.array([1e-10, 1])
    paths = np.array(list(itertools.product((0, 1), repeat=6)))
    truth = weights[paths].prod(axis=1) @ scipy.stats.norm.sf(2e-5, 0, np.sqrt(variances[paths] @ 1e-4 ** np.arange(6)))
    assert is_within_its_error(score(scalar(Mixture(weights, [[0], [0]], list(variances)), 2e-5), 0.99), truth)


def test_behind_sensors_the_true_loop_is_put_on_delta():
    problem = WIND.replace(outputs=["x", "y"], sensor_noise=[1, 0.01]).with_delta(0.05)
    found = solve(problem)
    low, high = evaluate(problem, found.controller, steps=3_000_000).risk_ci[0]
    assert found.score.risk[0] == pytest.approx(0.05, rel=1e-3) and abs((low + high) / 2 - 0.05) < high - low


@pytest.mark.slow
def test_a_scalar_optimum_agrees_with_a_root_search_and_one_out_of_reach_says_how_far():
    problem = scalar(Uniform(-1, 1), 0.98, 0.02)
    K = scipy.optimize.brentq(lambda K: score(problem, K).risk[0] - 0.02, 0.62, 1, xtol=1e-7)
    assert solve(problem).controller.K[0, 0] == pytest.approx(K, rel=1e-4)
    with pytest.raises(InfeasibleError, match=r"local search found no linear gain .* only 1 %.*--affine"):
        solve(problem, delta=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_the_exact_curves_and_the_gap_exist_for_every_law(law):
    problem = WIND.replace(noise=LAWS[law])
    curves = ExactReference(problem, 1000, None, False).scalars(Controller.from_design(problem))
    assert set(curves) == {"exact/cost", "exact/risk", "exact/gap_percent", "exact/spectral_radius"}
    assert curves["exact/gap_percent"] > 0.1
