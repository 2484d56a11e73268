"""Learners on a window of past readings and inputs."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from cclqr_gym import Controller, InputError, InputWarning, score, solve
from cclqr_gym.agents import GNPG, NPG, LinearDDPG
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.stepping import SteppingSampler
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

ID = "ChanceConstrainedLQR-v0"


@pytest.fixture(scope="module")
def late(scalar):
    return scalar.replace(A=0.9, delay=1, sensor_noise=0.5, target=5, constraints={"q": 1, "epsilon": 7, "delta": 0.15})


@pytest.mark.parametrize("stepping", [False, True])
def test_a_rollout_holds_the_window_and_no_reset_leaks_into_it(late, stepping):
    env = ChanceConstrainedLQRVecEnv(2, 4, late.replace(input_limit=1.5))
    env.seed(0)
    sampler = make_sampler(env, 0, 2)
    sampler = SteppingSampler(env, None, sampler.prior, 0) if stepping else sampler
    rollout = sampler.run(Actor(np.full((1, 6), -0.2), np.eye(1)), 8)[0]
    before, after = rollout.before(), rollout.after()
    np.testing.assert_allclose(after[1:], [before[0], before[1], rollout.actions.ravel(), before[3]])
    np.testing.assert_allclose(rollout.states[1:, 4, 0], [5, 5, 0.5, 0.5])
    assert np.abs(after[3]).max() == 1.5


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [NPG, GNPG])
def test_the_window_comes_near_the_kalman_filter(sensed, algorithm):
    model = algorithm("LinearPolicy", gym.make(ID, problem=sensed), delta=0.15, seed=7).learn(6e6)
    found = score(sensed, model.controller)
    assert model.verdict.met and found.risk <= 0.15 and found.cost < 1.02 * 137.20497  # LQG's risk is 25 %


@pytest.mark.slow
def test_a_wrapped_environment_and_ddpg_learn_on_it_too(late):
    start, best = late.replace(initial_gain=0.05), solve(late, lam=0).score.cost
    env = make_vec_env(ID, 8, env_kwargs={"problem": start, "lam": 0}, wrapper_class=gym.Wrapper)
    assert score(late, NPG("LinearPolicy", env, seed=0).learn(150_000).controller).cost < 1.03 * best
    env = ChanceConstrainedLQRVecEnv(32, 1000, start, 0)
    model = LinearDDPG("LinearPolicy", env, seed=0, history=1, batch_size=128, actor_learning_rate=3e-3).learn(250_000)
    assert score(late, model.controller).cost < 1.08 * best < 0.9 * score(late, 0.05).cost


@pytest.mark.parametrize("algorithm", [NPG, LinearDDPG])
@pytest.mark.slow
def test_a_model_with_a_window_is_recurrent_and_can_be_saved(late, algorithm, tmp_path):
    env = ChanceConstrainedLQRVecEnv(32, 500, late, 0)
    model = algorithm("LinearPolicy", env, history=2, initial_gain=0.2, delta=0.3, seed=0).learn(12_000)
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model", env)
    assert loaded.observation_space.shape == (1,) and loaded.verdict.met == model.verdict.met
    ours, theirs = (
        each.predict([[6.0]], np.arange(4.0)[None], deterministic=True) for each in (model.controller, loaded)
    )
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs))
    env.seed(0)
    mean = evaluate_policy(loaded, env, n_eval_episodes=32, warn=False)[0]
    assert -mean / 500 == pytest.approx(score(late, model.controller).cost, rel=0.08)
    assert loaded.learn(640, reset_num_timesteps=False).num_timesteps > model.num_timesteps


def test_what_a_learner_takes_from_the_problem(uav):
    def model(**keys):
        return NPG("LinearPolicy", gym.make(ID, problem=uav.replace(**keys)))

    assert [model(**keys).history for keys in ({}, {"delay": [0, 2]}, {"rate_weight": 1})] == [0, 2, 1]
    np.testing.assert_allclose(model(outputs=uav.states[::-1]).controller.K, uav.initial_gain[:, ::-1])
    with pytest.warns(InputWarning, match="not all measured"):
        assert not model(outputs=["x", "y"]).controller.K.any()
    with pytest.raises(InputError, match="cannot take integral"):
        model(integral={"x": 1})


@pytest.mark.slow
def test_the_commands(cclqr, saved, late):
    status, out, _ = cclqr("solve", "--problem", saved(late), "--out", "solved")
    assert status == 0 and "LQG" in out and "the sensors cost" in out
    train = ("train", "--problem", "solved", "--history", 2, "--out", "learned", "--steps")
    assert (
        cclqr(*train, 3e5)[0] == cclqr(*train, 6e5, "--resume")[0] == 0 and Controller.load("learned").filter.size == 4
    )
    assert cclqr("evaluate", "lqr", "clqr", "mpc", "solved", "learned", "--steps", 2000)[0] == 0
    assert cclqr("export", "learned", "--out", "c.h")[0] == 0


@pytest.mark.slow
def test_a_slow_hidden_state_does_not_bias_the_gradient():
    model = NPG("LinearPolicy", ChanceConstrainedLQRVecEnv(512, None, "shower", 1), seed=3).learn(3e7)
    # With the values alone for advantages it ends 68 % above the optimum.
    assert score("shower", model.controller).lagrangian(1) < 1.2 * solve("shower", lam=1).score.lagrangian(1)
