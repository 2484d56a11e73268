"""The search for a stable start, against the exact loops of plants that it sees only through samples."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from cclqr_gym import InputError, Problem, score
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.agents.common.start import Search, find_start
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv


def own(problem, copies=64):
    return make_sampler(ChanceConstrainedLQRVecEnv(copies, None, problem, 0), 0, least_copies=copies)


class Foreign(gym.Env):
    """x' = 1.2x + u + w in any units, with nothing in `info`. If it `falls`, a step earns 1 until |x| exceeds 8."""

    def __init__(self, x_unit=1.0, u_unit=1.0, falls=False):
        self.x_unit, self.u_unit, self.falls = x_unit, u_unit, falls
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)
        self.action_space = gym.spaces.Box(-1e12, 1e12, (1,), float)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=1)
        return self.x * self.x_unit, {}

    def step(self, action):
        u = action / self.u_unit
        reward = 1.0 if self.falls else -float(self.x @ self.x + u @ u)
        self.x = 1.2 * self.x + u + self.np_random.normal(size=1)
        return self.x * self.x_unit, reward, self.falls and bool(abs(self.x[0]) > 8), False, {}


def foreign(**options):
    sampler = make_sampler(DummyVecEnv([lambda: Foreign(**options)]), 0)
    sampler.restart(0)
    sampler.budget = 20_000
    return sampler


@pytest.mark.parametrize(("x_unit", "u_unit"), [(1e-4, 1e6), (1e4, 1e-6)])
def test_someone_elses_plant_is_held_in_any_units_and_in_few_steps(x_unit, u_unit):
    actor = find_start(sampler := foreign(x_unit=x_unit, u_unit=u_unit), None, None)
    assert abs(1.2 + actor.weights[0, 0] * x_unit / u_unit) < 0.8 and 0.1 < actor.exploration.item() / u_unit < 3
    assert sampler.taken < 8000


def test_where_episodes_terminate_the_start_makes_them_last():
    assert abs(1.2 + find_start(foreign(falls=True), None, None).weights[0, 0]) < 1


def test_the_tasks_weights_choose_the_start_only_by_its_size(uav):
    """The UAV's two axes are alike, so neutral weights treat them alike where LQR for this task does not."""
    problem = uav.replace(Q=[1, 1, 1e4, 1e4], noise=1, initial_gain=None)
    K = -find_start(own(problem), None, None).weights[:, :-1]
    assert score(problem, K).stable and K[1, 2] / K[0, 0] < 1.5 < problem.lqr_gain[1, 2] / problem.lqr_gain[0, 0]


def test_a_slow_plant_with_dear_inputs_gets_a_gentle_start(scalar):
    problem = scalar.replace(A=1.001, R=1e4)
    K = -find_start(own(problem), None, None).weights[:, :-1]
    assert score(problem, K).cost < 2 * score(problem, problem.lqr_gain).cost


def test_an_input_that_does_nothing_keeps_a_modest_exploration():
    problem = Problem(1.1, [[1, 0]], 1, 1, 1, {"q": 1, "epsilon": 5, "delta": 0.1})
    actor = find_start(own(problem), None, None)
    assert score(problem, -actor.weights[:, :-1]).stable and np.diag(actor.exploration).max() < 3


@pytest.mark.parametrize("gain", [-0.5, 0.19])
def test_a_gain_that_fails_is_refused_even_if_it_only_just_does(scalar, gain):
    with pytest.raises(InputError, match="does not stabilise"):
        find_start(own(scalar.replace(A=1.2), 512), np.array([[gain]]), np.ones(1))


def test_the_guard_stops_a_runaway_but_not_a_gust_in_one_of_many_copies(scalar):
    def second_round(problem, gain):
        sampler, search = own(problem, 512), Search(Actor(np.array([[-gain, 0.0]]), np.eye(1)))
        return search.tried(sampler, 1)[0].tried(sampler, 100 * 512)

    search, runs = second_round(scalar.replace(A=1.2), 0.0)
    assert not search.calm and max(np.abs(run.states).max() for run in runs) < 1e4  # 1.2¹⁰⁰ is 8e7
    gusts = {"law": "mixture", "weights": [0.9999, 0.0001], "means": [[0], [0]], "covariances": [[1], [3000]]}
    search, runs = second_round(scalar.replace(noise=gusts), 0.6)
    assert search.calm and np.abs(runs[0].states).max() > 50
