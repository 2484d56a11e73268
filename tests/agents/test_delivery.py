"""What is delivered is no worse than what was held before, and the status says why the run stopped."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback

from cclqr_gym import Problem, load_problem, score, solve
from cclqr_gym.agents import NPG, LinearDDPG
from cclqr_gym.agents.common.estimation.improvement import predicted_improvement
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.certification.budget import Budget
from cclqr_gym.certification.delivery import deliver
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv


def batched(problem, lam=0.0, copies=512):
    return ChanceConstrainedLQRVecEnv(copies, None, problem, lam)


def delivered(problem, gains, delta=None):
    """The gain that is chosen from these, the latest last, with its status and its verdict."""
    sampler, weights = make_sampler(batched(problem), 0), [np.array([[-gain, 0.0]]) for gain in gains]

    latest, budget = Actor(weights[-1], np.eye(1)), Budget(1e8, 3.5e6, 1e6)
    found = deliver(
        sampler, np.random.SeedSequence(0), latest, weights[-2::-1], budget, delta=delta, correlation_time=5
    )
    return -found.trial.actor.weights[0, 0], found.status(True, None, str)[0], found.verdict


@pytest.mark.parametrize(
    "gains, chosen, status",
    [
        ([0.2, 0.5, 0.62], 0.62, "converged"),
        ([0.2, 0.618, 0.62], 0.62, "converged"),
        ([0.2, 0.6, 0.9], 0.6, "stalled"),
        ([0.2, -0.002], 0.2, "stalled"),
        ([0.2, 3.0], 0.2, "stalled"),
        ([-0.1, -0.01], -0.01, "unstable"),
    ],
)
def test_stability_comes_first_and_then_cost(scalar, gains, chosen, status):
    assert delivered(scalar, gains)[:2] == (chosen, status)


def test_delta_comes_before_cost(scalar):
    delta = np.array([0.028])  # LQR's gain of 0.62 has a risk of 3.2 %, and 0.85 one of 2.4 %
    for gains in ([0.62, 1.1, 0.85], [0.85, 1.1, 0.62], [0.62, 0.85, 1.1]):
        gain, _, verdict = delivered(scalar, gains, delta)
        assert gain == 0.85 and verdict.met


def test_a_loop_that_is_still_spreading_is_not_taken_for_a_cheap_one(scalar):
    assert delivered(scalar.replace(Q=1e-3), [1e-4, 0.3])[0] == 0.3  # they cost 5 and 0.18


@pytest.mark.slow
def test_the_predicted_improvement_is_the_true_one(uav):
    sampler = make_sampler(batched(uav, 50), 0)
    best = solve(uav, lam=50, exploration=1)
    for K in (uav.lqr_gain, best.controller.K):
        found = predicted_improvement(
            sampler, Actor.from_law(K, np.zeros(2), np.eye(2), sampler.prior), None, False, 3e6
        )
        true = score(uav, K, exploration=1).lagrangian(50) / best.score.lagrangian(50) - 1
        assert found.share == pytest.approx(true, abs=3 * found.error + 0.2 * true) and found.error < 0.003


def test_a_million_steps_are_not_called_converged(uav):
    for seed in range(3):
        model = NPG("LinearPolicy", batched(uav, 10), seed=seed)
        assert model.status is None and (model.learn(1e6).status, model.converged) == ("budget", False)


def test_converged_is_about_one_reward(scalar, tmp_path):
    model = NPG("LinearPolicy", env := batched(scalar), seed=0, overtime=10).learn(1e6)
    model.save(tmp_path / "model")
    env.lam = 200
    for other in (model, NPG.load(tmp_path / "model", env), NPG.load(tmp_path / "model", delta=0.03)):
        assert (other.status, other.converged) == ("budget", False)
    env.lam = 0
    assert model.converged and NPG.load(tmp_path / "model").status == "converged"


def test_a_discount_that_moves_the_optimum_is_named(scalar):
    model = NPG("LinearPolicy", batched(scalar), initial_gain=0.2, gamma=0.5, seed=0, overtime=10).learn(1e6)
    assert score(scalar, model.controller).cost > 1.01 * 1.618034
    assert model.status == "stalled" and "Leave gamma out" in model.status_reason


@pytest.mark.slow
def test_a_delta_out_of_reach_stalls(scalar):
    model = NPG("LinearPolicy", batched(scalar), delta=0.01, seed=0).learn(6e6)
    assert model.status == "stalled" and "largest multiplier" in model.status_reason and not model.converged


def test_exploration_that_moves_the_optimum_is_not_called_converged():
    limit = {"q": [0, 1], "upper": 0.02, "delta": 0.1}
    problem = Problem(0.5 * np.eye(2), [1, 1], 1, 1, [1, 1e-4], limit, input_limit=50)
    model = NPG("LinearPolicy", batched(problem, 0.5), seed=0).learn(3e6)
    unlimited = problem.replace(input_limit=None)
    assert score(unlimited, model.controller.K).lagrangian(0.5) > 1.002 * solve(unlimited, lam=0.5).score.lagrangian(
        0.5
    )
    assert not model.converged


@pytest.mark.slow
def test_a_window_that_is_too_short_is_named():
    A, limit = [[0.5, 1], [0, 0.98]], {"q": [1, 0], "upper": 9, "delta": 0.1}
    problem = Problem(A, [1, 0], [1, 0], 0.1, [0.1, 0.01], limit, C=[[1, 0]], sensor_noise=3)
    model = NPG("LinearPolicy", batched(problem), history=2, seed=0, overtime=5).learn(1e7)
    assert score(problem, model.controller).cost > 1.05 * solve(problem).score.cost
    assert model.status == "stalled" and "a history of 4 steps" in model.status_reason


@pytest.mark.slow
def test_ddpg_with_tight_inputs_delivers_nothing_worse_than_its_start():
    problem = load_problem("uav").replace(input_limit=5)
    model = LinearDDPG("LinearPolicy", ChanceConstrainedLQRVecEnv(64, 1000, problem), seed=0).learn(64_000)
    assert score(problem.replace(input_limit=None), model.controller.K).stable


def test_ddpg_stopped_with_an_unstable_actor_delivers_its_start(scalar):
    class SpoilAndStop(BaseCallback):
        def _on_step(self):
            self.start = self.model.controller.K
            self.model.policy.theta[...] += self.model.policy.in_frame(np.array([[5.0, 0.0]]))
            assert not score(scalar, self.model.controller).stable
            return False

    model = LinearDDPG("LinearPolicy", batched(scalar), seed=0).learn(10_000, callback := SpoilAndStop())
    assert model.status == "interrupted"
    np.testing.assert_allclose(model.controller.K, callback.start, rtol=1e-4)


class Ledge(gym.Env):
    """A point that earns 1 a step until it falls off, and that noise alone seldom pushes over."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (2,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(0, 0.01, 2)
        return self.x.astype(np.float32), {}

    def step(self, u):
        self.x = np.array([1.1 * self.x[0] + 0.2 * self.x[1], np.sin(self.x[1] + 0.3 * u[0])])
        return self.x.astype(np.float32), 1.0, bool(abs(self.x[0]) > 0.3), False, {}


@pytest.mark.slow
def test_a_slow_episodic_environment_gets_many_updates_within_its_budget():
    model = NPG("LinearPolicy", gym.wrappers.TimeLimit(Ledge(), 200), seed=0).learn(30_000)
    assert model._n_updates >= 25 and model.num_timesteps < 33_000
    env, lengths = gym.wrappers.TimeLimit(Ledge(), 200), []
    for seed in range(10):
        x, steps, ended = env.reset(seed=seed)[0], 0, False
        while not ended:
            x, _, *ends, _ = env.step(model.predict(x, deterministic=True)[0])
            steps, ended = steps + 1, any(ends)
        lengths.append(steps)
    assert np.mean(lengths) > 100  # a zero gain lasts about 30
