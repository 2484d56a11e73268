"""The tasks: the speed of a step, of `evaluate_agent` and of dynamic programming."""

import time
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np
from common import Row, seconds, verdict
from stable_baselines3 import PPO

from cclqr_gym.baselines import DynamicProgramming
from cclqr_gym.benchmark import evaluate_agent
from cclqr_gym.problem.files.loading import TASK_IDS


def stepper(env: gym.Env | gym.vector.VectorEnv, steps: int) -> Callable[[], None]:
    action = np.zeros(env.action_space.shape, np.float32)

    def work() -> None:
        for _ in range(steps // 200):
            env.reset()
            for _ in range(200):
                env.step(action)

    return work


def measure() -> Iterator[Row]:
    *ours, peer = seconds(*(stepper(gym.make(id), 1000) for id in (*TASK_IDS.values(), "Pendulum-v1")), repeats=25)
    slowest = f"the slowest task: {1e3 * max(ours):.1f} µs"
    outcome = f"{max(ours) / peer:.2f}× the time, {verdict(max(ours) <= peer)}"
    yield "one step through `gym.make`", slowest, f"`Pendulum-v1`: {1e3 * peer:.1f} µs", outcome

    task, bare = seconds(*(stepper(gym.make_vec(id, 1024), 200) for id in ("cclqr/UAV-v0", "ChanceConstrainedLQR-v0")))
    each = 1e9 / 200 / 1024
    yield "`gym.make_vec`, 1,024 UAVs", f"{each * task:.0f} ns", f"bare: {each * bare:.0f} ns", f"{task / bare:.2f}×"

    env = gym.make("cclqr/UAV-v0")
    model = PPO("MlpPolicy", env, seed=0)
    (scoring,), (training,) = (
        seconds(work, repeats=1) for work in (lambda: evaluate_agent(model, env), lambda: model.learn(8192))
    )
    training *= 100_000 / 8192
    yield (
        "`evaluate_agent` of PPO",
        f"{scoring:.1f} s",
        f"as many steps of training: {training:.0f} s",
        f"{scoring / training:.2f}×",
    )

    for id in ("cclqr/Tank-v0", "cclqr/DCDC-v0"):
        start, found = time.perf_counter(), DynamicProgramming(gym.make(id))
        error = f"grid error {found.error / found.value:.2%}"
        yield f"`DynamicProgramming`, {id}", f"{time.perf_counter() - start:.1f} s", "", error
