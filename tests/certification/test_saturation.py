"""Input limits may not hide a risk, a rare disturbance or an unstable loop."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

from cclqr_gym import Controller, InfeasibleError, InputWarning, Problem, evaluate, solve
from cclqr_gym.agents import SysID
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.certification.budget import Budget
from cclqr_gym.certification.delivery import deliver
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.residuals import Residuals
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.wrappers import TaskReward

LAG = Problem(0.9, 1, 1, 1, 1, {"q": 1, "epsilon": 2.2, "delta": 0.025}, input_limit=0.6)


def clipped_risk(problem, controller):
    """Of a plant with one state, from the stationary law of its chain on a grid."""
    edges = problem.constraints[0].epsilon + np.arange(-500, 401) * 0.04
    x = (edges[1:] + edges[:-1]) / 2
    mean = problem.A.item() * x + problem.B.item() * controller.predict(x[:, None])[0][:, 0]
    chain = np.diff(norm.cdf(edges, mean[:, None]), axis=1)
    law = np.full(len(x), 1 / len(x))
    for _ in range(300):
        law = law @ chain
    return law[500:].sum() / law.sum()


def test_solve_backs_off_until_the_clipped_loop_keeps_delta():
    found = solve(LAG, affine=True)
    assert clipped_risk(LAG, solve(LAG, affine=True, gaussian=True).controller) > 0.035
    assert found.verdict.met and found.local and 0.0235 < clipped_risk(LAG, found.controller) < 0.025
    assert solve(LAG.replace(input_limit=100), affine=True).verdict is None


@pytest.mark.slow
def test_solve_refuses_a_delta_that_the_limits_put_out_of_reach(cclqr, saved):
    weak = LAG.replace(input_limit=0.3)
    with pytest.raises(InfeasibleError, match="inputs saturate"):
        solve(weak)
    for flags in ((), ("--gaussian",), ("--method", "npg")):
        status, _, err = cclqr("solve", "--problem", saved(weak), *flags)
        assert status == 3 and "inputs saturate" in err


def test_solve_warns_where_no_test_can_tell():
    with pytest.warns(InputWarning, match="beyond what the limited inputs can hold"):
        assert not solve(LAG.replace(A=1.2, input_limit=2.5)).verdict.met


@pytest.mark.slow
def test_the_uav_with_limited_inputs(cclqr, saved, uav):
    limited = uav.replace(input_limit=12)
    status, out, _ = cclqr("solve", "--problem", saved(limited), "--affine", "--delta", "10%", "--out", "run")
    found = evaluate(limited, Controller.load("run"), steps=10_000_000)
    assert status == 0 and "backed off" in out and json.loads(Path("run/results.json").read_text())["verdict"]["met"]
    assert found.risk_ci[0, 1] <= 0.1 and found.cost <= 97


@pytest.mark.parametrize(("gain", "is_stable"), [(1.8, True), (1.987, False), (5, False)])
def test_a_loop_that_only_its_limits_hold_is_not_delivered(gain, is_stable):
    problem = LAG.replace(constraints={"q": 1, "epsilon": 6, "delta": 0.05}, input_limit=1.5)
    sampler = make_sampler(ChanceConstrainedLQRVecEnv(32, None, problem), 0, 0, 32)
    actor, options = Actor(np.array([[-gain, 0]]), np.array([[0.3]])), {"delta": problem.deltas, "correlation_time": 2}
    found = deliver(sampler, np.random.SeedSequence(0), actor, [], Budget(1e6, 1e5, 1e5), **options)
    assert found.verdict.met == found.trial.is_stable == is_stable  # the radii are 0.9, 1.087 and 4.1


class Kicked(gym.Env):
    """A slow lag with a weak input, and a kick once in 3,000 steps that it takes 100 steps to work off."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,), float), gym.spaces.Box(-2, 2, (1,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, u):
        self.x = 0.995 * self.x + u + 0.5 * self.np_random.normal() + 260 * (self.np_random.random() < 1 / 3000)
        return self.x, 0.0, False, False, {}


TASK = {"states": ["x"], "inputs": ["u"], "Q": 1, "R": 1, "operating_input": 0, "input_limit": 2}
TASK |= {"constraints": [{"q": 1, "upper": 3, "delta": 0.02}]}


@pytest.mark.slow
def test_the_test_meets_the_rare_disturbances_that_learning_saw():
    # No controller works a kick off in under 99 steps, so none has a risk under 3.3 %. Between kicks it is next to 0.
    model = SysID("LinearPolicy", TaskReward(Kicked(), TASK), delta=0.02, test_steps=7000, seed=0).learn(9000)
    assert not model.verdict.met and model.verdict.steps >= 20_000


class KickedOnce(Kicked):
    """As if the kick were so rare that only learning happened to meet it."""

    steps = 0

    def step(self, u):
        self.steps += 1
        self.x = 0.5 * self.x + u + 0.5 * self.np_random.normal() + 260 * (self.steps == 700)
        return self.x, 0.0, False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "is_met"), [(10_000, False), (None, True)])
def test_a_disturbance_that_only_learning_met_withholds_met_until_it_is_shown_to_be_rarer(budget, is_met):
    env = TaskReward(KickedOnce(), TASK)
    verdict = SysID("LinearPolicy", env, delta=0.02, test_steps=budget, seed=0).learn(1000).verdict
    assert verdict.met == is_met and (verdict.steps > 20_000 if is_met else "did not meet it" in verdict.reason)


@pytest.mark.slow
def test_solve_refuses_a_load_that_the_inputs_cannot_hold():
    with pytest.raises(InfeasibleError, match="simulated risk is"):
        solve(LAG.replace(A=1, noise={"covariance": 1, "mean": 0.7}), affine=True)


@pytest.mark.parametrize(("interval", "least", "most"), [(np.inf, 4, 16), (300, 200, 500), (5000, 2500, 10_000)])
def test_the_rarity_of_a_disturbance_is_seen_in_the_residuals(interval, least, most):
    gusts = {"weights": [1 - 1 / interval, 1 / interval], "means": [0, 60], "covariances": [1, 1]}
    problem = LAG.replace(noise=gusts if np.isfinite(interval) else 1)
    sampler = make_sampler(ChanceConstrainedLQRVecEnv(4, None, problem), 0, 0, 4)
    sampler.residuals = Residuals()
    for _ in range(100):
        sampler.collect(Actor(np.array([[-0.5, 0]]), np.eye(1)), 1000)
    assert least < sampler.rarity < most
