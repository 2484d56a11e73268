"""Smoothed risks, and the plants on which the indicators alone would fail."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from cclqr_gym import InputError, Problem, load_problem, score, solve
from cclqr_gym.agents import GNPG, NPG
from cclqr_gym.agents.common.estimation.limits import Limit, NotLinear, learned_limit
from cclqr_gym.agents.common.estimation.smoothing import _slopes
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.agents.common.start import find_start
from cclqr_gym.agents.parts import SmoothedRisk
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

generated_plant = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "generator.py"))["generated_plant"]


def batched(problem, lam=0.0):
    return ChanceConstrainedLQRVecEnv(512, None, problem, lam)


def is_smoothed(model):
    return isinstance(model.parts.estimator, SmoothedRisk)


@settings(max_examples=10)
@given(seed=st.integers(0, 999), size=st.integers(1, 8), lower=st.sampled_from([-np.inf, -2.0, -1.0]))
def test_a_limit_is_learned_from_its_indicators_in_any_units(seed, size, lower):
    rng, limit = np.random.default_rng(seed), None
    mixing, direction = 10 ** rng.uniform(-4, 4, (size, 1)) * rng.normal(size=(size, size)), rng.normal(size=size)
    for width in (1, 1, 30, 1, 1):
        z = width * rng.normal(size=(size, 20_000))
        violated = ((signal := direction @ z / np.linalg.norm(direction)) >= 1.3) | (signal <= lower)
        before, limit = limit, learned_limit(limit, mixing @ z, violated)
    assert np.mean((before.sides(mixing @ z) != 0) != violated) < 2e-3


def test_a_round_limit_is_not_taken_for_a_linear_one():
    z = np.random.default_rng(0).normal(size=(3, 5000))
    assert learned_limit(None, z, np.zeros(5000, dtype=bool)) is None
    with pytest.raises(NotLinear):
        learned_limit(None, z, z[0] ** 2 + z[1] ** 2 > 4)


def test_the_slopes_are_a_gaussians():
    signal, limit = np.random.default_rng(0).normal(1, 2, 2_000_000), Limit(np.ones(1), -np.inf, 4.0, np.zeros((1, 0)))
    assert _slopes(signal, limit, None) == pytest.approx((norm.pdf(1.5) / 2, 1.5 * norm.pdf(1.5) / 8), rel=0.02)
    z = norm.isf(0.02)
    assert _slopes(signal, limit, 0.02) == pytest.approx((z * norm.pdf(z) / 3, z**3 * norm.pdf(z) / 18), rel=0.04)


@pytest.mark.parametrize("seed", [3, 58, 3003])
@pytest.mark.slow
def test_a_finely_sampled_unstable_plant_gets_a_stable_start(seed):
    problem = generated_plant(seed)
    assert score(problem, -find_start(make_sampler(batched(problem), 0), None, None).weights[:, :-1]).stable


def test_a_steep_risk_on_a_finely_sampled_plant(shared):
    problem = load_problem(shared / "cases" / "fine_sampling.json")
    model = NPG("LinearPolicy", batched(problem), delta=0.07, seed=0).learn(4e6)
    found = score(problem, model.controller)
    assert model.verdict.met and found.risk <= 0.07 and found.cost <= 1.005 * 0.000982078


@pytest.mark.slow
def test_a_steep_risk_on_a_state_that_the_noise_reaches_last():
    """One per cent of the cost takes the risk from 15 % to 6 %. The indicators alone would not find that."""
    A, B = [[-3, 0, 0], [1, -0.5, 2], [0, -1, 0.4]], [[1, 0], [0, -1], [1.5, 1]]
    problem = Problem(A, B, 1, 1, [1, 0, 0], {"state": "x3", "upper": 0.07, "delta": 0.06}, dt=0.01, continuous=True)
    model = NPG("LinearPolicy", batched(problem), delta=0.06, seed=0).learn(1.5e7)
    found = score(problem, model.controller)
    assert model.verdict.met and found.risk <= 0.06 and found.cost <= 1.005 * solve(problem).score.cost


@pytest.mark.parametrize(("algorithm", "affine"), [(NPG, False), (GNPG, True)])
@pytest.mark.slow
def test_a_lam_is_learned_for_the_loop_without_exploration(algorithm, affine):
    limits = [{"q": [1, 0], "lower": -1.2, "upper": 0.9, "delta": 0.1}, {"input": "u1", "upper": 0.9, "delta": 0.1}]
    problem = Problem([[0.99, 0.05], [0, 0.95]], [0, 0.05], 1, 1, [0.02, 0.01], limits)
    model = algorithm("LinearPolicy", batched(problem, [8, 2]), affine=affine, seed=0).learn(4e6)
    best = solve(problem, lam=[8, 2], affine=affine).score.lagrangian([8, 2])
    assert is_smoothed(model) and score(problem, model.controller).lagrangian([8, 2]) < 1.002 * best
    assert score(problem, problem.lqr_gain).lagrangian([8, 2]) > 1.004 * best


@pytest.mark.parametrize(
    "changes",
    [{"constraints": {"quadratic": 1, "upper": 5, "delta": 0.1}}, {"noise": {"covariance": 1, "mean": [1, 0]}}],
)
def test_where_smoothing_would_mislead_the_indicators_are_used(changes):
    problem = Problem(0.9 * np.eye(2), np.eye(2), 1, 1, 1, {"q": [1, 0], "upper": 3, "delta": 0.1}).replace(**changes)
    model = NPG("LinearPolicy", batched(problem, 1e-3), seed=0).learn(2e6)
    best = solve(problem.replace(constraints={"q": [1, 0], "upper": 3, "delta": 0.1}), lam=0).score.cost
    assert not is_smoothed(model) and score(problem, model.controller).cost < 1.01 * best
    with pytest.raises(InputError, match="SmoothedRisk cannot be used here: (no linear signal|the state's mean)"):
        NPG("LinearPolicy", batched(problem, 1e-3), estimator=SmoothedRisk(), seed=0).learn(2e6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 13])
def test_slow_plants_with_a_delta(seed):
    problem = generated_plant(seed)
    model = NPG("LinearPolicy", batched(problem), delta=problem.deltas, seed=0).learn(1.5e7)
    found = score(problem, model.controller)
    assert found.risk <= problem.deltas + 0.003 and found.cost <= 1.04 * solve(problem).score.cost
