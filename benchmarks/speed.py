"""Training, stepping, solving and starting up, each beside its peer."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
from common import Row, random_plant, seconds
from sb3_contrib import TRPO
from stable_baselines3.common.env_util import make_vec_env

from cclqr_gym import solve
from cclqr_gym.agents import NPG
from cclqr_gym.baselines.sdp import solve_sdp
from cclqr_gym.wrappers import StabilisedActions

ID = "ChanceConstrainedLQR-v0"
STEPS = 5_000_000
# In a process of its own, whose peak memory is then that of the work. `replace` states the problem anew.
LARGEST = """
from common import random_plant, seconds
from cclqr_gym import solve
plant = random_plant(1000, 250)
print(*seconds(lambda: solve(plant.replace()), repeats=1))
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024)
"""


def ratio(work: str, ours: str, peer: str, value: float) -> Row:
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return work, ours, peer, f"{shown}×"


def training() -> Iterator[Row]:
    rng = np.random.default_rng(0)

    def draw() -> None:
        for _ in range(100):
            rng.standard_normal((STEPS // 100, 4))

    def learn(critic: str) -> None:
        NPG("LinearPolicy", gym.make(ID), critic=critic, seed=0).learn(STEPS)

    envs = make_vec_env(lambda: StabilisedActions(gym.make(ID)), 16)
    trpo = TRPO(
        "MlpPolicy",
        envs,
        n_steps=1024,
        batch_size=1024,
        policy_kwargs={"net_arch": {"pi": [], "vf": [10, 50]}},
    )
    ours, normals = (STEPS / time for time in seconds(lambda: learn("quadratic"), draw, repeats=7))
    mlp, peer = seconds(lambda: learn("mlp"), lambda: trpo.learn(32_768), repeats=2)
    peer = 32_768 / peer
    yield ratio(
        "NPG training, steps a second",
        f"{ours:.2g}",
        f"NumPy drawing four normals a step: {normals:.2g}",
        ours / normals,
    )
    yield ratio("the same", f"{ours:.2g}", f"TRPO, linear actor, 16 environments: {peer:.2g}", ours / peer)
    yield (
        "the same with the `mlp` critic",
        f"{STEPS / mlp:.2g}",
        "the same TRPO",
        f"{STEPS / mlp / peer:.0f}×",
    )


def stepping() -> Row:
    def stepper(name: str):
        env = gym.make(name)
        action = np.zeros(env.action_space.shape, dtype=np.float32)

        def steps() -> None:
            for _ in range(50):
                env.reset()
                for _ in range(200):
                    env.step(action)

        return steps

    ours, peer = seconds(stepper(ID), stepper("Pendulum-v1"), repeats=9)
    return ratio(
        "one step through `gym.make`",
        f"{ours * 100:.1f} µs",
        f"`Pendulum-v1`: {peer * 100:.1f} µs",
        peer / ours,
    )


def solving() -> Iterator[Row]:
    plant, costs = random_plant(30, 3), []
    (ours,), (peer,) = (
        seconds(lambda: solve(plant)),
        seconds(lambda: costs.append(solve_sdp(plant).score.cost), repeats=1),
    )
    np.testing.assert_allclose(solve(plant).score.cost, costs[0], rtol=1e-5)
    yield ratio(
        "`solve` at 30 states, same optimum",
        f"{ours:.2g} s",
        f"the SDP with Clarabel: {peer:.3g} s",
        peer / ours,
    )
    for n, repeats in (200, 5), (500, 2):
        large = random_plant(n, n // 4)
        matrices = large.A, large.B, large.Q, large.R
        ours, peer = seconds(
            lambda p=large: solve(p.replace()), partial(control.dlqr, *matrices, method="slycot"), repeats=repeats
        )
        yield f"`solve` at {n} states", f"{ours:.2g} s", f"`dlqr`: {peer:.2g} s", f"{ours / peer:.2f}× the time"
    ours, megabytes = subprocess.check_output([sys.executable, "-c", LARGEST], cwd=Path(__file__).parent).split()
    yield "`solve` at 1,000 states", f"{float(ours):.2g} s, {int(megabytes)} MB", "", ""


def starting() -> Iterator[Row]:
    cclqr = Path(sys.executable).with_name("cclqr")
    commands = "--help", "solve", "train --algo npg --lam 10 --out run --overwrite"
    with tempfile.TemporaryDirectory() as folder:
        run = partial(subprocess.run, check=True, capture_output=True, cwd=folder)
        works = (partial(run, [cclqr, *command.split()]) for command in commands)
        *ours, peer = seconds(*works, partial(run, [sys.executable, "-c", "import torch"]), repeats=7)
        gap = json.loads(Path(folder, "run", "results.json").read_text())["gap"]
    for command, time in zip(commands, ours, strict=True):
        here = f"{time:.2f} s" + f", gap {100 * gap:.4f} %" * command.startswith("train")
        yield (
            f"`cclqr {command.split(' --out')[0]}`",
            here,
            f"`import torch`: {peer:.2f} s",
            f"{time / peer:.2f}× the time",
        )


def measure() -> Iterator[Row]:
    yield from training()
    yield stepping()
    yield from solving()
    yield from starting()
