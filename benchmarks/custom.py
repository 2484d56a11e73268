"""Default PPO on `cclqr/Custom-v0`, for each problem file in the folder $PLANTS."""

import os
from collections.abc import Iterator
from pathlib import Path

import gymnasium as gym
from common import Row, verdict
from stable_baselines3 import PPO

from cclqr_gym import Controller, score, solve
from cclqr_gym.benchmark import evaluate_agent
from cclqr_gym.certification.evaluation import time_constant


def measure() -> Iterator[Row]:
    if "PLANTS" not in os.environ:
        return
    for path in sorted(Path(os.environ["PLANTS"]).glob("*.json")):
        env = gym.make("cclqr/Custom-v0", problem=path)
        problem, lam, task = env.unwrapped.problem, env.unwrapped.lam, env.unwrapped.task
        found = evaluate_agent(PPO("MlpPolicy", env, seed=0).learn(150_000), env)
        best = solve(problem, lam=lam, affine=True)
        zero = score(problem, Controller(task.K, task.offset, filter=task.filter)).lagrangian(lam)
        closed = (zero - (1 + found.gap) * found.optimal_value) / (zero - best.score.lagrangian(lam))
        slowness = f"time constant {time_constant(problem, best.controller):.2g} steps"
        yield f"`{path.stem}`", f"closes {closed:.0%}", slowness, "; ".join([verdict(closed >= 0.8), *found.caveats])
