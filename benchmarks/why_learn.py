"""Where a linear model fails: `train`, beside `solve` on the nearest problem that it can take."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np
import scipy
from accuracy import UAV, train
from common import Row
from simulators import EXAMPLES, TANK, simulated

from cclqr_gym import Controller, Problem, evaluate, solve
from cclqr_gym.problem.files.task import load_task

SEED, STEPS = 100, 30_000_000


def row(work: str, delta: float, learned: tuple[float, float], solved: tuple[float, float]) -> Row:
    here, against = (f"risk {100 * risk:.2f} %, cost {cost:.4g}" for cost, risk in (learned, solved))
    return f"{work}; delta = {100 * delta:g} %", here, f"`solve`: {against}", ""


def on_model(work: str, problem: Problem, nearest: Problem) -> Row:
    controllers = train(problem, affine=True, seed=SEED)[0].controller, solve(nearest, affine=True).controller
    found = (evaluate(problem, controller, steps=STEPS) for controller in controllers)
    return row(work, problem.deltas[0], *((each.cost, each.risk[0]) for each in found))


def tank() -> Row:
    task = load_task(EXAMPLES / "tank_task.toml", simulated=True).to_dict()
    slopes = scipy.optimize.approx_fprime(np.array([1.0, 20, 20, 0]), lambda point: TANK["advance"](*point))
    noise = {"covariance": TANK["DRAW"] ** 2, "matrix": slopes[:, 3:]}
    keys = {key: task[key] for key in ("Q", "R", "constraints", "target", "operating_input")}
    linearised = Problem(slopes[:, :2], slopes[:, 2:3], noise=noise, states=["level", "flow"], **keys)
    with tempfile.TemporaryDirectory() as folder:
        flags = "--simulator", "tank.py:Tank", "--problem", "tank_task.toml", "--affine", "--seed", str(SEED)
        command = [sys.executable, EXAMPLES.parent / "scripts" / "train.py", *flags, "--out", folder]
        subprocess.run(command, cwd=EXAMPLES, check=True, capture_output=True)
        controllers = Controller.load(folder), solve(linearised, affine=True).controller
    draws = TANK["DRAW"] * np.random.default_rng(1).standard_normal(STEPS)
    return row("The example tank, linearised for `solve`", 0.03, *(simulated(each, draws) for each in controllers))


def measure() -> Iterator[Row]:
    limited = UAV.replace(input_limit=12).with_delta(0.1)
    yield on_model("The UAV with `input_limit` 12, for which `solve` backs off", limited, limited)
    windy = UAV.replace(noise={"covariance": 80, "matrix": UAV.B})  # along both axes
    disc = windy.replace(constraints={"quadratic": [1, 0, 1, 0], "epsilon": 10**2, "delta": 0.1})
    square = windy.replace(constraints=[{"state": name, "lower": -10, "upper": 10, "delta": 0.1} for name in "xy"])
    yield on_model("The UAV within a circle of radius 10, a square for `solve`", disc, square)
    yield tank()
