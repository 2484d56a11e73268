"""Unmodified SB3 PPO learns on the environment, once a wrapper keeps the plant stable.

Usage: python examples/stock_ppo.py [STEPS]
"""

import sys

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from cclqr_gym import evaluate, load_problem, score
from cclqr_gym.wrappers import StabilisedActions

LAM = 100
steps = int(float(sys.argv[1])) if len(sys.argv) > 1 else 400_000
problem = load_problem("uav")


def make_env():
    return StabilisedActions(gym.make("ChanceConstrainedLQR-v0", lam=LAM))


envs = VecNormalize(make_vec_env(make_env, n_envs=16, seed=0))
model = PPO("MlpPolicy", envs, n_steps=256, batch_size=256, gamma=0.95, seed=0, device="cpu").learn(steps)


class Deployed:
    """PPO's action in physical units, as the wrapper applies it."""

    wrapper = make_env()

    def predict(self, x, deterministic=True):
        action = model.predict(envs.normalize_obs(np.asarray(x)), deterministic=deterministic)[0]
        return self.wrapper.controller.predict(x)[0] + self.wrapper.scale * action, None


found = evaluate(problem, Deployed(), steps=200_000)
print(f"start: cost + {LAM} risk = {score(problem, problem.initial_gain).lagrangian(LAM):.1f}")
print(f"LQR:   cost + {LAM} risk = {score(problem, problem.lqr_gain).lagrangian(LAM):.1f}")
print(f"PPO:   cost + {LAM} risk = {found.cost + LAM * found.risk[0]:.1f}")
