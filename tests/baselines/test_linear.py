import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy

from cclqr_gym import score
from cclqr_gym.baselines import CLQR, LQR
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv


@pytest.mark.parametrize("policy", [LQR, CLQR])
def test_baselines_are_sb3_policies(policy):
    fixed = policy(gym.make("ChanceConstrainedLQR-v0"))
    env = ChanceConstrainedLQRVecEnv(32)
    env.seed(0)
    mean = evaluate_policy(fixed, env, n_eval_episodes=32, warn=False)[0]
    assert -mean / 1000 == pytest.approx(score("uav", fixed.controller).lagrangian(10) - 1, rel=0.04)


def test_a_baseline_can_be_saved(tmp_path):
    policy = CLQR("uav", 0.05, affine=True)
    policy.save(tmp_path / "policy")
    assert (CLQR.load(tmp_path / "policy").predict(np.ones(4))[0] == policy.predict(np.ones(4))[0]).all()
