"""Stable-Baselines3's own algorithms on a task, with their default settings."""

from dataclasses import asdict
from typing import Any

import gymnasium as gym
import numpy as np

from cclqr_gym import Problem
from cclqr_gym.benchmark.registration import CUSTOM

# The default steps, each of which takes a minute or two on one core.
STEPS = {"ppo": 150_000, "sac": 10_000, "td3": 10_000}
ACTION_NOISE = 0.1  # TD3 has none by default, and so would not explore. This is its paper's


def trained(
    method: str, problem: Problem, lam: Any, seed: int, evaluation_steps: int, task: str, steps: int
) -> dict[str, Any]:
    """The facts of an agent's `training`, and `evaluate_agent`'s figures. Without a lam, it aims at the deltas."""
    import stable_baselines3
    from stable_baselines3.common.noise import NormalActionNoise

    from cclqr_gym.agents import LagrangianCallback
    from cclqr_gym.benchmark import evaluate_agent

    env = gym.make(task, problem=problem if task == CUSTOM else None, lam=lam, delta=problem.deltas)
    noise = NormalActionNoise(np.zeros(problem.m), np.full(problem.m, ACTION_NOISE))
    options = {"action_noise": noise} if method == "td3" else {}
    model = getattr(stable_baselines3, method.upper())("MlpPolicy", env, seed=seed, device="cpu", **options)
    callback = LagrangianCallback(problem.deltas) if lam is None else None
    model.learn(steps, callback)
    training = {"task": task, "steps": model.num_timesteps, "check_steps": callback.check_steps if callback else 0}
    return {"training": training, "agent": asdict(evaluate_agent(model, env, evaluation_steps, seed))}
