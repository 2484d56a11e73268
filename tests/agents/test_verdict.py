"""A verdict is about the long run of the delivered controller, on the environment and reward that the user gave."""

import gymnasium as gym
import numpy as np
import pytest
import scipy
from honest_intervals import assert_covers
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor, VecNormalize

from cclqr_gym import Problem, score, solve
from cclqr_gym.agents import NPG, LinearDDPG
from cclqr_gym.agents.common.estimation.sensitivity import gradient_frontier
from cclqr_gym.agents.common.estimation.smoothing import SmoothedRisks
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.certification.budget import MEASUREMENTS, Budget, Significance
from cclqr_gym.certification.certify import certify
from cclqr_gym.certification.estimate import measure
from cclqr_gym.certification.experiment import Experiment
from cclqr_gym.core.linalg import lyapunov
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

SLOW = Problem(1, 1, 1, 2500, 1, {"q": 1, "epsilon": 6.5, "delta": 0.05})


class Changed(VecEnvWrapper):
    """A wrapper that the learner knows nothing of. `change` may alter a step's rewards and infos."""

    def __init__(self, venv, change=lambda u, rewards, infos: rewards):
        super().__init__(venv)
        self.change = change

    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.actions = actions
        self.venv.step_async(actions)

    def step_wait(self):
        x, rewards, dones, infos = self.venv.step_wait()
        return x, self.change(self.actions, rewards, infos), dones, infos


def certified(sampler, actor, lam, delta, steps):
    budget = Budget(steps, MEASUREMENTS * steps, steps)
    frontier = gradient_frontier(sampler, actor, lam, False, budget, 1.0)
    return certify(Experiment(sampler, delta, budget, 1.0), actor.deterministic(), frontier, Significance())


def verdict_of(env, gain, delta, budget=200_000):
    actor = Actor(np.array([[-gain, 0.0]]), np.array([[0.1]]))
    return certified(make_sampler(env, 0), actor, np.ones(1), np.array([delta]), budget)[1]


@pytest.mark.slow
def test_a_time_limit_under_a_monitor_does_not_flatter_the_risk():
    model = NPG("LinearPolicy", VecMonitor(ChanceConstrainedLQRVecEnv(256, 100, SLOW)), delta=0.05, seed=0).learn(1.5e6)
    assert model.verdict.met and score(SLOW, model.controller).risk <= model.verdict.upper_bound
    assert model.ep_info_buffer[-1]["l"] == 100


def test_episodes_that_are_too_short_give_no_claim():
    verdict = verdict_of(Changed(ChanceConstrainedLQRVecEnv(64, 100, SLOW, 0)), 0.02, 0.5)
    assert not verdict.met and verdict.upper_bound == 1 and "episodes are too short" in verdict.reason


@pytest.mark.parametrize(("copies", "limit"), [(256, 60), (8, 45)])
@pytest.mark.slow
def test_steps_soon_after_a_reset_do_not_count(scalar, copies, limit):
    env = Changed(ChanceConstrainedLQRVecEnv(copies, limit, scalar.replace(noise=0.25), 0))
    env.seed(0)
    found = measure(make_sampler(env, 0), Actor(np.array([[-0.1, 0.0]]), None), 60_000, 30, 3)
    exact = score(scalar.replace(noise=0.25), 0.1)
    assert not found.why_unknown() and found.cost == pytest.approx(exact.cost, rel=0.04)
    assert found.risk == pytest.approx(exact.risk, abs=3 * found.standard_error().item())


def test_violations_that_the_state_does_not_foretell_give_no_claim_while_they_rise(scalar):
    class Wearing(Changed):
        def reset(self):
            self.age, self.rng = 0, np.random.default_rng(0)
            return super().reset()

        def step_wait(self):
            x, rewards, dones, infos = self.venv.step_wait()
            self.age += 1
            return x, rewards, dones, [{"cost": float(self.rng.random() < 5e-5 * self.age)} for _ in infos]

    verdict = verdict_of(Wearing(ChanceConstrainedLQRVecEnv(32, None, scalar, 0)), 0.6, 0.2, 20_000)
    assert not verdict.met and "had not settled" in verdict.reason


def test_a_small_or_unknown_cost_is_a_whole_violation(scalar):
    def report(u, rewards, infos):
        for i, info in enumerate(infos):
            info["violations"] = np.array([np.nan if i % 2 else 0.01])
        return rewards

    assert verdict_of(Changed(ChanceConstrainedLQRVecEnv(32, None, scalar, 0), report), 0.6, 0.2, 20_000).risk == 1


@pytest.mark.parametrize("other", [0, np.zeros(1), "none"])
def test_a_cost_counts_whatever_else_is_called_violations(scalar, other):
    def report(u, rewards, infos):
        for info in infos:
            info["violations"] = other
        return rewards

    verdict = verdict_of(Changed(ChanceConstrainedLQRVecEnv(32, None, scalar, 0), report), 0.6, 0.01, 20_000)
    assert not verdict.met and verdict.risk > 0.015  # no linear gain has under 2.275 %


def test_episodes_that_terminate_give_no_claim(scalar):
    def terminate(u, rewards, infos):
        for info in infos:
            info["TimeLimit.truncated"] = False
        return rewards

    verdict = verdict_of(Changed(ChanceConstrainedLQRVecEnv(32, 100, scalar, 0), terminate), 0.6, 0.2, 20_000)
    assert not verdict.met and "terminated" in verdict.reason


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 0.01])
def test_the_wrapped_reward_is_what_a_delta_optimises(scalar, scale):
    inner = ChanceConstrainedLQRVecEnv(256, None, scalar, 10)
    env = Changed(inner, lambda u, rewards, infos: scale * (rewards - 20 * u[:, 0] ** 2))
    model = NPG("LinearPolicy", env, delta=0.1, seed=0).learn(1e6)
    best = solve(scalar.replace(R=21), delta=0.1).controller.K.item()  # without the wrapper it is 0.618
    assert model.verdict.met and model.controller.K.item() == pytest.approx(best, abs=0.025) and inner.lam == 10


@pytest.mark.slow
def test_ddpg_stores_the_wrapped_reward_without_the_environments_penalty(scalar):
    env = Changed(ChanceConstrainedLQRVecEnv(32, None, scalar, 1e6), lambda u, rewards, infos: rewards + 1000)
    model = LinearDDPG("LinearPolicy", env, delta=0.1, seed=0).learn(320)
    assert (np.abs(model.replay_buffer.rewards[:10] - 500) <= 500).all() and env.venv.lam == 1e6


@pytest.mark.filterwarnings("ignore:under VecNormalize")
def test_the_test_does_not_move_the_normalisation(scalar):
    env = VecNormalize(ChanceConstrainedLQRVecEnv(256, None, scalar))
    model = NPG("LinearPolicy", env, delta=0.2, seed=0).learn(20_000)
    assert model.check_steps > 50_000 and env.obs_rms.count < model.num_timesteps + 30_000
    assert env.training and env.norm_reward


def test_a_verdict_is_about_one_policy_on_one_plant(scalar, tmp_path):
    def env(problem, lam=0):
        return gym.make("ChanceConstrainedLQR-v0", problem=problem, lam=lam)

    NPG("LinearPolicy", env(scalar), delta=0.2, seed=0).learn(100_000).save(tmp_path / "model")
    model = NPG.load(tmp_path / "model", env(scalar, 5))
    assert model.verdict.met and NPG.load(tmp_path / "model", env(scalar.replace(noise=1.01))).verdict is None
    assert NPG.load(tmp_path / "model", delta=0.2).verdict.met
    for delta in (0.01, None, [0.2, 0.2]):
        assert NPG.load(tmp_path / "model", delta=delta).verdict is None
    model.policy.K *= 3
    assert model.verdict is None and not model.converged


@pytest.mark.slow
def test_the_bound_covers_the_true_risk_as_often_as_it_says(scalar):
    problem, runs = scalar.replace(constraints={"q": 1, "epsilon": 5, "delta": 0.02}), []
    for seed in range(800):
        sampler = make_sampler(ChanceConstrainedLQRVecEnv(1, None, problem, 0), seed)
        start = Actor(np.array([[-0.1, 0.0]]), np.array([[0.3]]))
        actor, verdict = certified(sampler, start, np.ones(1), problem.deltas, 100_000)
        assert not verdict.reason
        runs.append((1 + actor.weights[0, 0], *verdict.risk, *verdict.upper_bound))
    poles, risks, bounds = np.array(runs).T
    assert_covers(scipy.stats.norm.sf(5 * np.sqrt(1 - poles**2)), risks, -np.inf, bounds, least=0.935)


def test_the_burn_in_follows_a_loop_that_is_slower_without_exploration():
    # Exploration drowns the reading's slow drift, which then shows only in the test.
    drifting = Problem(
        np.diag([0, 0.95]), [1, 0], 1, 1, [1e-4, 0.1], {"q": [1, 1], "epsilon": 3, "delta": 0.1}, C=[1, 1]
    )
    sampler = make_sampler(ChanceConstrainedLQRVecEnv(1, None, drifting, 0), 0)
    verdict = certified(sampler, Actor(np.zeros((1, 2)), np.array([[10.0]])), np.zeros(1), drifting.deltas, 10**6)[1]
    assert verdict.met and not verdict.reason


def cosine_with_the_true_gradient(seed):
    """Of the back-off's direction, on a random plant whose loop takes 500 to 1,000 steps to settle."""
    rng, n = np.random.default_rng(seed), 8
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A, B, q = turn * (1 - np.geomspace(1e-3, 0.3, n)) @ turn.T, 0.03 * rng.normal(size=(n, 1)), np.eye(n)[0]
    problem = Problem(A, B, 1, 1, 1, {"q": q, "epsilon": 10, "delta": 0.1})
    closed, signal = A - B @ problem.lqr_gain, np.r_[q, 0]
    spread = lyapunov(closed, np.eye(n))
    moments = scipy.linalg.block_diag(spread, 1)
    risks = SmoothedRisks(np.zeros(n + 1), [None], np.outer(signal, signal)[None], np.zeros((1, n + 1)), moments)
    sampler = make_sampler(ChanceConstrainedLQRVecEnv(512, None, problem, 0), seed)
    actor = Actor(np.c_[-problem.lqr_gain, 0], np.sqrt(0.15 * np.trace(spread)) * np.eye(1))
    found = gradient_frontier(sampler, actor, np.ones(1), False, Budget(0, 1e9, 0), 500.0, risks).directions[0, 0, :n]
    true = -(B.T @ lyapunov(closed.T, np.outer(q, q)) @ closed)[0]
    return found @ spread @ true / np.sqrt((found @ spread @ found) * (true @ spread @ true))


@pytest.mark.slow
def test_on_a_slow_loop_the_back_off_follows_the_true_gradient():
    # The median, since on one plant the input barely moves the signal, and the gradient is smaller than its noise.
    assert np.median([cosine_with_the_true_gradient(seed) for seed in range(5)]) > 0.97


def test_a_loop_that_is_too_slow_for_its_test_is_not_backed_off():
    # It has not spread out yet, so its risk seems low, and a back-off would loosen it towards instability.
    sampler = make_sampler(ChanceConstrainedLQRVecEnv(512, None, SLOW.replace(noise=1e-3), 0), 0)
    start = Actor(np.array([[-2e-4, 0.0]]), np.array([[0.01]]))
    actor, verdict = certified(sampler, start, np.ones(1), SLOW.deltas, 100_000)
    assert (actor.weights == start.weights).all() and not verdict.met and "too short" in verdict.reason
