"""`TaskReward` gives any environment the reward and the violations of this package's own."""

import gymnasium as gym
import numpy as np
import plants
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from plants import TASK

from cclqr_gym import InputError, InputWarning, Problem, score, solve
from cclqr_gym.agents import SysID
from cclqr_gym.wrappers import TaskReward

ID = "ChanceConstrainedLQR-v0"


@given(st.integers(0, 10**6))
def test_on_a_linear_plant_it_agrees_with_the_environment(seed):
    rng = np.random.default_rng(seed)
    task = {"states": ["a", "b"], "inputs": ["u", "v"], "Q": rng.uniform(1, 2, 2), "R": rng.uniform(1, 2, 2)}
    task |= {"N": rng.uniform(-0.3, 0.3, (2, 2)), "rate_weight": rng.uniform(0, 1, 2), "input_limit": 4}
    task |= {"target": (target := rng.normal(size=2)), "operating_input": target / 2}
    task["constraints"] = [
        {"q": rng.normal(size=2), "epsilon": 9, "lower": -9, "delta": 0.1},
        {"output": "b", "upper": target[1] + 1, "delta": 0.2},
        {"input": "u", "upper": 3, "delta": 0.3},
        {"rate": "v", "upper": 1, "delta": 0.05},
    ]
    problem, lam = Problem(np.eye(2) / 2, np.eye(2), noise=1, **task), rng.uniform(0, 9, 4)
    own, wrapped = gym.make(ID, problem=problem, lam=lam), TaskReward(gym.make(ID, problem=problem, lam=0), task, lam)
    own.reset(seed=seed), wrapped.reset(seed=seed)
    for u in rng.normal(0, 3, (20, 2)):
        (y, reward, *_, info), (found_y, found, *_, found_info) = own.step(u), wrapped.step(u)
        assert found_y == pytest.approx(y, abs=1e-6) and found == pytest.approx(reward)  # actions go through float32
        assert all(found_info[key] == pytest.approx(value) for key, value in info.items())


@pytest.mark.filterwarnings("ignore:.*(infinity|normalized|the unwrapped|having a spec)")
def test_it_passes_gymnasiums_checks_and_keeps_the_info():
    env = TaskReward(plants.Plain(), TASK, 10)
    check_env(env)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(-np.ones(1))
    assert reward == pytest.approx(-1 + 10 * 0.05) and info["age"] == 1


def test_an_episode_that_terminates_has_diverged():
    env = TaskReward(plants.Failing(), TASK)
    env.reset(seed=0)
    _, _, terminated, truncated, info = env.step(np.array([50.0]))
    assert not terminated and truncated and info["diverged"]


def test_the_action_space_limits_the_inputs_as_the_task_does():
    task = TASK | {"outputs": ["cos", "sin", "speed"], "Q": 0, "input_limit": {"lower": -1, "upper": 9}}
    env = TaskReward(gym.make("Pendulum-v1"), task | {"constraints": {"input": "u", "upper": 1, "delta": 0.1}})
    env.reset(seed=0)
    assert [env.step(np.array([u]))[1] for u in (-5.0, 5.0)] == [-1, -4]


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (plants.Undefined, r"Undefined returned NaN for 'x' in a step with the input 0"),
        (plants.Wide, r"Wide returned an observation of shape \(3,\) in reset, but the task has 1 output\(s\): x"),
        (plants.Old, r"must return \(observation, reward, terminated, truncated, info\)"),
        (lambda: gym.make("CartPole-v1"), "needs a Box of floats"),
        (lambda: gym.make(ID), r"actions of shape \(2,\), but the task has 1 input"),
    ],
)
def test_a_fault_is_named(plant, message):
    with pytest.raises(InputError, match=message):
        env = TaskReward(plant(), TASK)
        env.reset(seed=0)
        for _ in range(5):
            env.step(np.zeros(1))


def test_what_a_task_leaves_out_or_has_too_much_of_is_said():
    with pytest.warns(InputWarning, match="A, B are ignored: the simulator is the plant"):
        TaskReward(plants.Plain(), TASK | {"A": 1, "B": 1})
    with pytest.warns(InputWarning, match="no operating_input"):
        TaskReward(plants.Plain(), TASK | {"target": 1})


@pytest.mark.slow
def test_a_learner_finds_the_optimum_through_it(scalar):
    model = SysID("LinearPolicy", TaskReward(plants.Plain(), TASK, 30), seed=0).learn(8000)
    assert score(scalar, model.controller).lagrangian(30) < 1.005 * solve(scalar, lam=30).score.lagrangian(30)
    assert score(scalar, scalar.lqr_gain).lagrangian(30) > 1.02 * solve(scalar, lam=30).score.lagrangian(30)
