"""The six-value step of Safety-Gymnasium: the reward has no penalty in it, and the cost is the violation."""

import gymnasium as gym
import numpy as np

from cclqr_gym.baselines import CLQR
from cclqr_gym.wrappers import SafetyGymnasiumStep

env = SafetyGymnasiumStep(gym.make("ChanceConstrainedLQR-v0", max_episode_steps=20_000))
policy = CLQR(env, delta=0.1)

observation, info = env.reset(seed=0)
rewards, costs, truncated = [], [], False
while not truncated:
    observation, reward, cost, terminated, truncated, info = env.step(policy.predict(observation)[0])
    rewards.append(reward)
    costs.append(cost)
print(f"mean reward {np.mean(rewards):.1f}, mean cost {np.mean(costs):.3f}")
