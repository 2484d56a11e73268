import numpy as np
import pytest
from honest_intervals import assert_covers, coverage
from scipy.stats import norm

from cclqr_gym import Controller, evaluate
from cclqr_gym.baselines import CLQR, LQR


@pytest.mark.slow
def test_intervals_cover_the_exact_values_on_a_slow_loop(scalar):
    problem = scalar.replace(constraints=[{"q": 1, "epsilon": epsilon, "delta": 0.1} for epsilon in (3.0, 7.5)])
    variance = 1 / (1 - 0.9**2)
    cost, (common, rare) = 1.01 * variance, norm.sf([3.0, 7.5], scale=np.sqrt(variance))
    runs = [evaluate(problem, Controller(0.1), steps=6400, seed=seed) for seed in range(1500)]
    costs = np.array([(run.cost, *run.cost_ci) for run in runs]).T
    risks = np.array([np.c_[run.risk, run.risk_ci] for run in runs]).transpose(1, 2, 0)
    assert_covers(cost, *costs, least=0.94)
    assert_covers(common, *risks[0], least=0.935)
    assert coverage(rare, *risks[1]) >= 0.95  # a run has a cluster or two of these, so their interval errs wide


def test_no_violations_still_leave_an_upper_bound(scalar):
    found = evaluate(scalar.replace(constraints={"q": 1, "epsilon": 50, "delta": 0.1}), Controller(0.6), steps=10_000)
    assert found.risk[0] == found.risk_ci[0, 0] == 0 and 3e-4 < found.risk_ci[0, 1] < 1e-2


@pytest.mark.parametrize("gain", [-0.5, -1e-6])
def test_a_diverging_controller_is_reported(scalar, gain):
    found = evaluate(scalar, Controller(gain), steps=10_000)
    assert found.diverged and found.cost == np.inf


def test_shared_noise_sharpens_differences(uav):
    first, second = (evaluate(uav, policy, steps=50_000, burn_in=50) for policy in (LQR(uav), CLQR(uav, 0.15)))
    error = second.cost - first.cost - (second.exact.cost - first.exact.cost)
    assert abs(error) < (first.cost_ci[1] - first.cost) / 15


@pytest.mark.parametrize(
    ("noise", "caveat"),
    [
        ({"covariance": 1, "dof": 2.5}, "no variance"),
        ({"covariance": 1, "dof": 4}, "no variance"),
        ({"weights": [1 - 1e-6, 1e-6], "means": [0, 0], "covariances": [1, 1e5]}, "skewed"),
        ({"samples": np.r_[np.random.default_rng(0).normal(size=100_000), 300]}, "skewed"),
        ({"covariance": 1, "dof": 8}, None),
    ],
    ids=range(5),
)
@pytest.mark.slow
def test_a_cost_is_bounded_only_where_the_noise_allows(scalar, noise, caveat):
    problem = scalar.replace(noise=noise)
    runs = [evaluate(problem, Controller(0.6), steps=10_000, seed=seed) for seed in range(100)]
    assert np.mean([run.cost_ci[0] <= run.exact.cost <= run.cost_ci[1] for run in runs]) >= 0.9
    assert caveat in runs[0].caveats[0] if caveat else runs[0].cost_ci[1] < np.inf and not runs[0].caveats


def test_a_policy_far_slower_than_lqr_is_seen_not_to_have_settled(scalar):
    class Gentle:
        def predict(self, x, **options):
            return -0.001 * np.asarray(x), None

    found = evaluate(scalar, Gentle(), steps=100_000)
    assert not found.settled and found.risk_ci.tolist() == [[0, 1]] and found.cost_ci == (0, np.inf)


def test_noise_below_the_resolution_of_the_target(scalar):
    problem = scalar.replace(target=1e17, constraints={"q": 1, "epsilon": 1e17 + 16, "delta": 0.1})
    assert "round-off" in evaluate(problem, Controller.for_problem(problem, 0.6), steps=1000).caveats[0]
