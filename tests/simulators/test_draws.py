"""A simulator that draws something at each reset is judged over many draws."""

import json

import numpy as np
import plants
import pytest
import scipy
from plants import TASK
from stable_baselines3.common.vec_env import DummyVecEnv

from cclqr_gym import Controller
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.certification.budget import Budget, Significance
from cclqr_gym.certification.certify import certify
from cclqr_gym.certification.experiment import Experiment
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.wrappers import TaskReward

pytestmark = pytest.mark.slow
GAIN = 0.6
# Of `Loaded` under that gain: the loop's own standard deviation, and that of its mean from one episode to the next.
RISK = scipy.special.ndtr(-2 / np.sqrt(1 / (1 - (1 - GAIN) ** 2) + (0.4 / GAIN) ** 2))


def verdict(plant, delta, seed, budget=15_000):
    sampler, delta = make_sampler(DummyVecEnv([lambda: TaskReward(plant(), TASK)]), seed), np.array([delta])
    sampler.restart(seed)
    experiment = Experiment(sampler, delta, Budget(0, budget, 0), 1.5)
    return certify(experiment, Actor(np.array([[-GAIN, 0]]), None), None, Significance())[1]


def test_a_lucky_draw_is_not_called_met():
    found = [verdict(plants.Loaded, 0.7 * RISK, seed) for seed in range(6)]
    assert not any(each.met for each in found) and sum("episodes differ" in each.reason for each in found) >= 2


@pytest.mark.parametrize("plant", [plants.SeldomLoaded, plants.SeldomLoadedShift, plants.ShortShift])
def test_a_rare_draw_is_not_missed(plant):
    # Without a load the risk is 3.3 %, with one 68 %, and so 9.8 % in all.
    assert not any(verdict(plant, 0.07, seed, 40_000).met for seed in range(4))


def test_a_random_start_does_not_hide_a_replay():
    assert "identical" in verdict(plants.Replaying, 0.2, 0).reason


def test_a_target_that_is_never_reached_is_named(on):
    assert "does not reach its target: x stays near -19." in on("Stuck", "train", "--lam", 1, "--steps", 3000)[1]


def test_a_delta_that_all_the_draws_together_keep_is_met():
    found = verdict(plants.Loaded, 0.3, 0)
    assert found.met and found.upper_bound > RISK


@pytest.mark.parametrize("plant", [plants.Plain, plants.Wandering])
def test_episodes_that_are_alike_in_the_long_run_change_nothing(plant):
    assert all(verdict(plant, 0.07, seed).met for seed in range(2))


def test_evaluate_widens_its_intervals(on, tmp_path):
    Controller([[GAIN]]).save(tmp_path / "gain.json")
    (found,) = json.loads(on("Loaded", "evaluate", "gain.json", "--json", "--steps", "4e4")[1])
    assert found["risk_ci"][0][0] < RISK < found["risk_ci"][0][1] and "episodes differ" in found["notes"][0]
