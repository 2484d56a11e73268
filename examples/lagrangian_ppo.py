"""Stock PPO learns to a delta, while a callback moves lam. Usage: python examples/lagrangian_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from cclqr_gym.agents import LagrangianCallback
from cclqr_gym.benchmark import evaluate_agent

steps = int(float(sys.argv[1])) if len(sys.argv) > 1 else 150_000

env = gym.make("cclqr/UAV-v0")
model = PPO("MlpPolicy", env, seed=0, device="cpu", tensorboard_log="runs")
model.learn(steps, LagrangianCallback(delta=0.05))
found = evaluate_agent(model, env)
print(found)
