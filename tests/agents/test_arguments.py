"""A learner uses an argument as it was given, or says that it does not."""

import gymnasium as gym
import pytest
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor

from cclqr_gym import InputError, InputWarning, Problem
from cclqr_gym.agents import NPG, LinearDDPG, LinearPolicy, SysID
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

ID = "ChanceConstrainedLQR-v0"
SLOW = Problem(1, 1, 1, 1e6, 1, {"q": 1, "epsilon": 50, "delta": 0.05}, initial_gain=0.001, exploration=0.1)
every = pytest.mark.parametrize("algorithm", [NPG, SysID, LinearDDPG])


def ddpg(**options):
    env = ChanceConstrainedLQRVecEnv(8, None, SLOW, 0)
    return LinearDDPG("LinearPolicy", env, seed=0, learning_starts=8, batch_size=8, **options)


@pytest.mark.slow
def test_ddpg_raises_only_a_discount_that_it_chose_itself(tmp_path):
    assert ddpg().learn(16).gamma > 0.995
    assert [ddpg(gamma=gamma).learn(16).gamma for gamma in (0.5, 0.995)] == [0.5, 0.995]
    ddpg(gamma=0.995).save(tmp_path / "given")
    ddpg().save(tmp_path / "chosen")
    assert LinearDDPG.load(tmp_path / "given", ddpg().env).learn(16).gamma == 0.995
    assert LinearDDPG.load(tmp_path / "chosen", ddpg().env, gamma=0.9).learn(16).gamma == 0.9
    with pytest.raises(InputError, match="gamma must be from 0 to 1"):
        ddpg(gamma=99)


def test_ddpg_follows_a_schedule():
    assert ddpg(learning_rate=lambda remaining: 0.01).learn(32).critic.optimizer.param_groups[0]["lr"] == 0.01


@pytest.mark.parametrize(("interval", "expected"), [(1, [16, 24, 32, 40]), (2, [24, 40]), (None, [])])
def test_ddpg_logs_as_often_as_it_is_asked(interval, expected):
    steps = []

    class Steps(KVWriter):
        def write(self, key_values, key_excluded, step=0):
            steps.extend([step] * ("rollout/return" in key_values))

    (model := ddpg()).set_logger(Logger(None, [Steps()]))
    model.learn(40, log_interval=interval)
    assert steps == expected


@every
def test_what_has_no_effect_is_reported(algorithm):
    with pytest.warns(InputWarning, match="device='cuda' is not used"):
        algorithm("LinearPolicy", ID, device="cuda")
    with pytest.raises(InputError, match="one policy"):
        algorithm(ActorCriticPolicy, ID)
    assert algorithm("LinearPolicy", ID, affine="false").affine is False
    if algorithm is not SysID:
        with pytest.warns(InputWarning, match="schedule"):
            algorithm("LinearPolicy", ID, schedule="paper")


def test_each_familys_own():
    class Mine(LinearPolicy):
        pass

    assert type(NPG(Mine, ID).policy) is Mine
    with pytest.warns(InputWarning, match="batches of 5 steps"):
        assert NPG("LinearPolicy", ID, n_steps=5).batch_size == 16
    with pytest.raises(InputError, match="features extractor"):
        ddpg(policy_kwargs={"features_extractor_class": CombinedExtractor})


@every
def test_observations_that_are_no_vectors_are_refused(algorithm):
    counted = gym.wrappers.TransformObservation(gym.make(ID), lambda x: int(x[0] > 0), gym.spaces.Discrete(2))
    with pytest.raises(InputError, match="observations"):
        algorithm("LinearPolicy", counted)
