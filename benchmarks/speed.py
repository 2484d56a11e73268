"""Training, stepping, solving and starting up, each beside its peer."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import Row, random_plant, seconds, verdict
from sb3_contrib import TRPO
from stable_baselines3.common.env_util import make_vec_env

from cclqr_gym import solve
from cclqr_gym.agents import NPG
from cclqr_gym.baselines.sdp import solve_sdp
from cclqr_gym.wrappers import StabilisedActions

ID = "ChanceConstrainedLQR-v0"
STEPS = 5_000_000


def ratio(work: str, ours: str, peer: str, value: float, target: float) -> Row:
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return work, ours, peer, f"{shown}× (target {target:g}×, {verdict(value >= target)})"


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
        0.5,
    )
    yield ratio("the same", f"{ours:.2g}", f"TRPO, linear actor, 16 environments: {peer:.2g}", ours / peer, 200)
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
        2,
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
        20,
    )
    large = random_plant(200, 20)
    (ours,) = seconds(lambda: solve(large), repeats=1)
    yield "`solve` at 200 states", f"{ours:.2g} s", "a minute", verdict(ours < 60)


def starting() -> Iterator[Row]:
    cclqr = Path(sys.executable).with_name("cclqr")
    commands = [cclqr, "--help"], [cclqr, "solve"], [sys.executable, "-c", "import torch"]
    *ours, peer = seconds(*(lambda c=c: subprocess.run(c, check=True, capture_output=True) for c in commands))
    for name, time in zip(("`cclqr --help`", "`cclqr solve`"), ours, strict=True):
        yield ratio(name, f"{time:.2f} s", f"`import torch`: {peer:.2f} s", peer / time, 1)


def measure() -> Iterator[Row]:
    yield from training()
    yield stepping()
    yield from solving()
    yield from starting()
