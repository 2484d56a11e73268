"""Stock PPO learns a task, with its gap in TensorBoard. Usage: python examples/stock_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from cclqr_gym.benchmark import GapCallback, evaluate_agent

steps = int(float(sys.argv[1])) if len(sys.argv) > 1 else 150_000

env = gym.make("cclqr/UAV-v0")
model = PPO("MlpPolicy", env, seed=0, device="cpu", tensorboard_log="runs")
model.learn(steps, GapCallback())
found = evaluate_agent(model, env)
print(found)
