import numpy as np
import pytest

from cclqr_gym import Controller, evaluate, score
from cclqr_gym.baselines import CLQR, LQR


@pytest.mark.parametrize("epsilon", [3.0, 7.5])
def test_intervals_cover_the_exact_values_on_a_slow_loop(scalar, epsilon):
    problem, slow = scalar.replace(constraints={"q": 1, "epsilon": epsilon, "delta": 0.1}), Controller(0.1)
    exact, runs = (
        score(problem, slow),
        [evaluate(problem, slow, steps=6400, seed=seed) for seed in range(200)],
    )
    cost = np.mean([run.cost_ci[0] <= exact.cost <= run.cost_ci[1] for run in runs])
    risk = np.mean([run.risk_ci[0, 0] <= exact.risk[0] <= run.risk_ci[0, 1] for run in runs])
    assert 0.91 <= cost <= 0.99
    assert 0.91 <= risk <= (0.99 if exact.risk[0] > 0.01 else 1)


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
