"""Learning by identification, against the exact optimum of plants that it sees only through samples."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cclqr_gym import InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.agents import SysID
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

ID = "ChanceConstrainedLQR-v0"
slow = pytest.mark.slow


def learned(problem, steps, lam=0, wrap=lambda env: env, **options):
    env = wrap(gym.make(ID, problem=problem, lam=lam, max_episode_steps=-1))
    return SysID("LinearPolicy", env, **{"seed": 0} | options).learn(steps)


class Counting(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(action)


def test_the_uav_from_1e5_steps(uav):
    model = learned(uav, 1e5, 100)
    assert score(uav, model.controller, exploration=1).lagrangian(100) < 1.0003 * (93.037327 + 8.7428)
    assert model.status == "converged" and model.num_timesteps == 1e5


@pytest.mark.parametrize(("affine", "best"), [(False, 86.93395), (True, 85.18490)])
def test_a_delta(uav, affine, best):
    model = learned(uav.replace(initial_gain=None), 1e5, delta=0.1, affine=affine)
    found = score(uav, model.controller)
    assert model.verdict.met and found.risk <= model.verdict.upper_bound and found.cost < 1.005 * best


def assert_near_the_optimum(problem):
    found = score(problem, learned(problem, 1e5, delta=problem.deltas).controller)
    assert (found.risk <= problem.deltas + 0.001).all() and found.cost < 1.02 * solve(problem).score.cost


@slow
@pytest.mark.parametrize("seed", [11, 14, 15], ids=["unstable", "badly scaled", "twelve states"])
def test_generated_plants(seed):
    generator = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "generator.py"))
    assert_near_the_optimum(generator["generated_plant"](seed))


@slow
@pytest.mark.parametrize("name", ["building", "cartpole", "compleib_he1", "compleib_je1", "dcdc", "dean_laplacian"])
def test_published_plants(shared, name):
    assert_near_the_optimum(load_problem(next((shared / "plants").glob(f"{name}.*"))))


@slow
def test_sensors(sensed):
    model = learned(sensed, 2e5, delta=0.15)
    found = score(sensed, model.controller)
    assert model.history and model.verdict.met and found.risk <= 0.15 and found.cost < 1.03 * 137.20497
    assert learned(sensed, 2e4, history=2).controller.K.shape == (2, 2 + 2 * 4)


@slow
def test_under_gusts_the_model_does_not_set_the_risk():
    model = learned(wind := load_problem("uav-wind"), 5e5, delta=0.01)
    found = evaluate(wind, model.controller, steps=3_000_000)
    assert model.verdict.met and found.risk <= 0.01 and found.cost < 1.05 * 510.753  # a Gaussian design has 2.2 %


def test_every_step_is_counted_once_and_an_easy_test_is_short(scalar):
    model = learned(scalar, 3000, wrap=Counting, delta=0.2)
    assert model.env.get_attr("steps") == [model.num_timesteps + model.check_steps]
    assert model.verdict.met and model.num_timesteps < 3100 and model.check_steps < 8000


def test_the_checks_keep_to_their_steps(scalar):
    model = SysID("LinearPolicy", gym.make(ID, problem=scalar), delta=0.03, test_steps=50_000, seed=0).learn(5000)
    assert model.verdict.steps < 15_000 and model.check_steps < 55_000  # the trials come on top


@slow
def test_a_delta_out_of_reach_is_not_met(scalar):
    model = learned(scalar, 1e4, delta=0.01)
    assert not model.verdict.met and model.status == "stalled" and "reach" in model.status_reason


def test_a_duality_gap(duality_gap):
    model = learned(duality_gap, 1e5, delta=0.1)
    found = score(duality_gap, model.controller)
    assert model.verdict.met and found.risk <= 0.1 and found.cost < 1.02 * 0.587998


def test_a_state_that_nothing_reaches_and_other_units(scalar):
    limit = {"q": [1e-3, 0], "epsilon": 2, "delta": 0.1}
    problem = Problem(np.diag([1, 0.5]), [1e6, 0], [1e-6, 1], 1e6, [1e6, 0], limit)
    found = score(problem, learned(problem, 1e4, 30).controller)
    assert found.lagrangian(30) < 1.002 * solve(scalar, lam=30).score.lagrangian(30)


def test_it_optimises_the_reward_that_it_is_given(scalar):
    class Dear(gym.Wrapper):
        def step(self, action):
            x, reward, *rest = super().step(action)
            return x, reward - 20 * action[0] ** 2, *rest

    found = learned(scalar, 5000, wrap=Dear).controller.K
    assert found == pytest.approx(scalar.replace(R=21).lqr_gain, rel=0.1)  # without the wrapper it is thrice that


def test_a_plant_that_cannot_be_held_is_called_unstable(scalar):
    model = learned(scalar.replace(A=1.5, input_limit=0.1), 5000, delta=0.2)
    assert model.status == "unstable" and not model.verdict.met


@pytest.mark.parametrize("problem", ["dcdc", pytest.param("uav-wind", marks=slow)])
def test_a_run_that_is_stopped_saved_and_resumed_ends_alike(problem, tmp_path):
    def env():
        return ChanceConstrainedLQRVecEnv(4, None, problem)

    whole = SysID("LinearPolicy", env(), delta=0.08, seed=1).learn(40_000)
    half = SysID("LinearPolicy", env(), delta=0.08, seed=1)
    half.learn(40_000, lambda locals_, _: locals_["self"].num_timesteps < 25_000).save(tmp_path / "half")
    resumed = SysID.load(tmp_path / "half", env())
    assert resumed.status == "interrupted"
    resumed.learn(40_000 - resumed.num_timesteps, reset_num_timesteps=False)
    np.testing.assert_array_equal(whole.controller.K, resumed.controller.K)


def test_the_arguments_of_a_policy_gradient_are_refused():
    with pytest.raises(InputError, match="learning_rate"):
        SysID("LinearPolicy", ID, learning_rate=3e-4)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_tuning_under_rare_gusts_does_not_follow_the_noise(seed):
    found = score(wind := load_problem("uav-wind"), learned(wind, 1e5, 2000, affine=True, seed=seed).controller)
    assert found.lagrangian(2000) < 1.04 * 509.4


@pytest.mark.parametrize("affine", [False, True])
def test_episodes_of_one_step_from_one_state_show_no_model(scalar, affine):
    class AtRest(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": [0.0]})

    model = learned(scalar, 500, wrap=lambda env: gym.wrappers.TimeLimit(AtRest(env), 1), affine=affine)
    assert not model.converged
