import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy

from cclqr_gym import evaluate, score
from cclqr_gym.baselines import CLQR, LQR, ScenarioMPC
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


@pytest.mark.parametrize(
    "make", [LQR, CLQR, lambda problem: ScenarioMPC(problem, 0, scenarios=100, horizon=10, seed=0)]
)
def test_baselines_carry_their_filters_state(sensed, make, tmp_path):
    problem = sensed.replace(delay=[0, 1], rate_weight=0.1)
    make(problem).save(tmp_path / "policy")
    policy, env = type(make(problem)).load(tmp_path / "policy"), ChanceConstrainedLQRVecEnv(32, 300, problem, 0)
    env.seed(0)
    mean = evaluate_policy(policy, env, n_eval_episodes=32, warn=False)[0]
    assert -mean / 300 == pytest.approx(
        score(problem, getattr(policy, "controller", LQR(problem).controller)).cost, rel=0.07
    )


def test_mpc_from_an_estimate_trades_cost_for_risk(sensed):
    found = evaluate(sensed, ScenarioMPC(sensed, 300, seed=0), steps=10_000)
    assert found.risk_ci[0, 1] < 0.15  # LQG's is 0.246
