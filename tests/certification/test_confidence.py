"""The stated confidence holds for the whole procedure: every look, every attempt and every candidate."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.certification import intervals
from cclqr_gym.certification.back_off import BackOff
from cclqr_gym.certification.budget import Budget, Significance
from cclqr_gym.certification.certify import certify
from cclqr_gym.certification.delivery import deliver
from cclqr_gym.certification.estimate import Estimate, estimates
from cclqr_gym.certification.experiment import Experiment
from cclqr_gym.certification.frontier import LocalFrontier, ModelFrontier, Point
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv


def risk_of(gain):
    """On plant S."""
    return norm.sf(2 * np.sqrt(1 - (1 - gain) ** 2))


def actor_with(gain):
    return Actor(np.array([[-gain, 0.0]]), np.array([[0.3]]))


def sampler_of(problem, seed, copies=32):
    return make_sampler(ChanceConstrainedLQRVecEnv(1, None, problem, 0), seed, 0, copies)


def stuck(actor):
    """A frontier whose moves change nothing, so that every attempt tests the same risk."""
    return LocalFrontier(Point(actor.deterministic(), np.ones(1)), np.zeros((1, 1, 2)), np.eye(1), np.zeros((1, 1)))


@given(st.integers(1, 30))
@settings(derandomize=True, deadline=None)
def test_any_number_of_draws_stays_within_the_account(count):
    account = Significance()
    assert 0.0374 < sum(account.draw() for _ in range(count)) <= 0.05 + 1e-15


def test_all_the_bounds_of_a_delivery_sum_to_less_than_the_whole(scalar, monkeypatch):
    from cclqr_gym.certification import verdict

    spent, bound = [], verdict.verdict_of
    monkeypatch.setattr(verdict, "verdict_of", lambda *arguments: spent.append(arguments[2]) or bound(*arguments))
    # The latest fails twice, and the earlier one is then tested too.
    latest, earlier, budget = actor_with(0.62), [actor_with(0.85).weights], Budget(1e8, 1e7, 1e6)
    options = {"delta": np.array([0.028]), "correlation_time": 2, "frontier": stuck}
    found = deliver(sampler_of(scalar, 0), np.random.SeedSequence(0), latest, earlier, budget, **options)
    assert found.verdict.met and not found.is_latest and len(spent) >= 3 and sum(spent) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("account", "least", "most"), [(0.05, 0.01, 0.05), (0.2, 0.07, 0.2)])
def test_a_risk_just_over_delta_is_seldom_called_met(scalar, monkeypatch, account, least, most):
    monkeypatch.setattr("cclqr_gym.certification.experiment.MIN_CHEAP_STEPS", 3000)  # for three looks in each test
    delta, actor, met = np.array([risk_of(0.3) * (1 - 1e-9)]), actor_with(0.3), []
    for seed in range(600):
        experiment = Experiment(sampler_of(scalar, seed), delta, Budget(0, 60_000, 1e9), 2)
        met.append(certify(experiment, actor.deterministic(), stuck(actor), Significance(account))[1].met)
    assert least < np.mean(met) <= most


@pytest.mark.parametrize("error", [0.5, 1, 2])
def test_a_model_that_is_wrong_is_backed_off_to_the_true_delta(scalar, error):
    def design(aim):
        """On a model whose risk is the true one's power."""
        gain = 1 - np.sqrt(max(1 - (norm.isf(aim[0] ** (1 / error)) / 2) ** 2, 0))
        return Point(actor_with(gain).deterministic(), np.array([5.0]), aim)

    start = design(risk_of(np.array([0.35])) ** error)  # whose true risk is 6.4 %
    experiment = Experiment(sampler_of(scalar, 0), np.array([0.04]), Budget(0, 1e7, 1e6), 2)
    actor, verdict = certify(experiment, start.policy, ModelFrontier(start, design), Significance())
    assert verdict.met and 0.038 < risk_of(-actor.weights[0, 0]) < 0.04


@pytest.mark.parametrize("gain", [0.25, 0.42])
def test_noise_in_a_short_measurement_does_not_stop_the_back_off(scalar, gain):
    # The cost of 100 steps scatters by more than a move may add to it. The frontier's slope is off by up to 2.5 times.
    start, aim, risks = Point(actor_with(gain).deterministic(), np.ones(1)), np.array([0.05]), []
    frontier = LocalFrontier(start, np.array([[[-0.1, 0]]]), np.array([[0.025]]), np.array([[0.1]]))
    for seed in range(20):
        experiment = Experiment(sampler_of(scalar, seed), aim, Budget(0, 1e6, 1e6), 3)
        point = BackOff(experiment, frontier, experiment.measure(start.policy, 100)).towards(lambda found: aim, 3e5)
        risks.append(risk_of(-point.policy.weights[0, 0]))
    assert np.sqrt(np.mean((risks - aim) ** 2)) < 0.0012  # twice the standard error of the last measurement


@pytest.mark.parametrize(("gain", "is_met"), [(0.01, True), (1e-7, False)])
def test_a_wild_guess_at_the_correlation_time_gives_way_to_a_measurement(scalar, gain, is_met):
    problem = scalar.replace(constraints={"q": 1, "epsilon": 1e3, "delta": 0.1})  # which the second reaches in the end
    experiment = Experiment(sampler_of(problem, 0), problem.deltas, Budget(0, 1e7, 1e6), 1e5)
    assert certify(experiment, actor_with(gain).deterministic(), None, Significance())[1].met == is_met


def test_a_longer_test_is_run_only_where_it_buys_cost():
    def total(steps, margin_cost, worth):
        return margin_cost / np.sqrt(steps) + 0.001 * steps / worth

    steps = np.geomspace(1e3, 1e9, 2000)
    for margin_cost, worth in ((10, 1e5), (3, 1e6), (100, 1e7)):
        best = steps[np.argmin(total(steps, margin_cost, worth))]
        assert Budget(0, 1e12, worth).test_steps(margin_cost) == pytest.approx(best, rel=0.01)
    assert Budget(0, 7e4, 1e6).test_steps(10) == 2e4 and Budget(0, 1e12, 1e12).test_steps(1) == 4e6


def test_a_run_gives_the_same_estimate_streamed_as_held_in_memory(scalar):
    run = estimates(sampler_of(scalar, 0), actor_with(0.3).deterministic(), 3200, 20, 2)
    streamed = [next(run) for _ in range(3)][-1]
    rollout = streamed.stretch
    held = Estimate.of_steps(np.array([rollout.quadratic_costs, *rollout.violations]).swapaxes(1, 2), 20, 2)
    assert streamed.steps == held.steps == 12_800
    np.testing.assert_allclose([streamed.means, streamed.trends], [held.means, held.trends], atol=1e-8)


def test_a_few_long_bouts_among_many_short_ones_are_allowed_for():
    # Besides single violations at 2 %, a bout of 200 comes about five times in a run.
    rng, steps = np.random.default_rng(0), 1000
    runs = (rng.binomial(steps, 0.02, (1500, 32)) + 200 * rng.poisson(5 / 32, (1500, 32))) / steps
    truth = 0.02 + 200 * 5 / 32 / steps
    assert np.mean([intervals.risk_interval(shares, steps, 1, 0.05)[1] >= truth for shares in runs]) >= 0.94
    assert np.mean([intervals.mean_interval(shares, 0.05)[1] >= truth for shares in runs]) < 0.91


@pytest.mark.slow
def test_the_layers_need_no_torch():
    code = (
        "import pkgutil, sys, cclqr_gym.certification as a, cclqr_gym.sampling as b\n"
        "for each in (a, b): [__import__(m.name) for m in pkgutil.iter_modules(each.__path__, each.__name__ + '.')]\n"
        "sys.exit('torch' in sys.modules or 'cclqr_gym.certification.delivery' not in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
