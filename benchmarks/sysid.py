"""Learning by identification: its gap against steps beside the other learners, and the plants in $PLANTS.

`python benchmarks/sysid.py FILE.png` draws the first.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import plants
from accuracy import UAV, train
from common import Row, verdict

from cclqr_gym import Problem, score, solve
from cclqr_gym.agents import SysID
from cclqr_gym.core.figures import BLUE, GREEN, GREY, ORANGE, PURPLE, new_figure, render
from cclqr_gym.wrappers import TaskReward

ID, LAM, STEPS = "ChanceConstrainedLQR-v0", 100.0, 100_000
SEEDS = range(100, 105)  # not those that SysID was developed on
WIDE, NARROW = "SysID", "SysID, same exploration"
CURVES = {
    WIDE: (BLUE, "-", (3e3, 1e4, 3e4, 1e5)),
    NARROW: (BLUE, "--", (3e3, 1e4, 3e4, 1e5, 3e5, 1e6)),
    "NPG": (ORANGE, "-", (3e4, 1e5, 3e5, 1e6, 3e6, 1e7)),
    "GNPG": (GREEN, "-", (3e4, 1e5, 3e5, 1e6, 3e6, 1e7)),
    "DDPG": (PURPLE, "-", (3e4, 1e5, 3e5, 1e6)),
}


def gap(gain) -> float:
    best = solve(UAV, lam=LAM, exploration=1).score
    return 100 * (score(UAV, gain, exploration=1).lagrangian(LAM) / best.lagrangian(LAM) - 1)


def point(name: str, budget: float) -> tuple[float, float]:
    """The median steps and gap of whole runs with that budget."""
    found = []
    for seed in SEEDS:
        if name == NARROW:
            model = SysID("LinearPolicy", gym.make(ID, lam=LAM), exploration=1, seed=seed).learn(budget)
        else:
            model = train(UAV, algo=name.lower(), lam=[LAM], steps=int(budget), seed=seed)[0]
        found.append((model.num_timesteps, gap(model.controller)))
    return tuple(np.median(found, axis=0))


def draw(file: Path) -> None:
    figure, (axes,) = new_figure(size=(6.4, 4.2))
    for name, (colour, style, budgets) in CURVES.items():
        points = np.array([point(name, budget) for budget in budgets])
        print(name, *(f"{steps:.2g}: {value:.2g} %" for steps, value in points), sep="  ", flush=True)
        axes.loglog(*points.T, style, color=colour, marker="o", markersize=4, label=name)
    axes.axhline(gap(UAV.lqr_gain), color=GREY, linestyle=":", label="LQR, which ignores the limit")
    axes.set(xlabel="steps of learning", ylabel="gap (%)", title=f"UAV, lam = {LAM:g}, median of {len(SEEDS)} seeds")
    axes.legend(frameon=False, fontsize="small", loc=(0.48, 0.02))
    file.write_bytes(render(figure))


def as_black_box(problem: Problem) -> tuple[SysID, float]:
    """Behind `TaskReward`, nothing tells the learner that the plant is linear, or that the target is a steady state."""
    task = {key: value for key, value in problem.to_dict().items() if key not in ("A", "B", "noise")}
    task["operating_input"], start = problem.operating_input, time.perf_counter()
    env = TaskReward(gym.make(ID, problem=problem, max_episode_steps=-1), task)
    return SysID("LinearPolicy", env, delta=problem.deltas, seed=SEEDS[0]).learn(STEPS), time.perf_counter() - start


def measure() -> Iterator[Row]:
    for name in (WIDE, NARROW, "NPG"):
        steps, found = point(name, STEPS)
        yield f"{name}, lam = {LAM:g}, {steps:.2g} steps", f"gap {found:.2g} %", "0.03 %", verdict(found <= 0.03)
    for way, learn in (
        ("", partial(train, algo="sysid", steps=STEPS, seed=SEEDS[0])),
        (", as a black box", as_black_box),
    ):
        for problem in plants.problems():
            work, *cells = plants.row(problem, learn, 0.1)
            yield work + way, *cells


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
