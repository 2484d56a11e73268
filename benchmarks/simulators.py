"""`train --simulator` with its defaults on the example tank, beside the best affine controller of a direct search."""

import json
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numba
import numpy as np
import scipy
from common import Row, verdict

from cclqr_gym import Controller

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
TANK = runpy.run_path(str(EXAMPLES / "tank.py"))
SEEDS = 100, 101, 102  # not those that SysID was developed on
DELTA, LIMIT = 0.03, 1.15  # as in the task
advance = numba.njit(TANK["advance"])


@numba.njit
def figures(law, draws):
    """The cost and the risk of u = 20 + law·[1 - level, 20 - flow, 1]."""
    level, flow, cost, violations = 1.0, 20.0, 0.0, 0
    for draw in draws:
        u = min(max(20 + law[0] * (1 - level) + law[1] * (20 - flow) + law[2], 0.0), 40.0)
        cost += 100 * (level - 1) ** 2 + 0.01 * (u - 20) ** 2
        level, flow = advance(level, flow, u, draw)
        violations += level >= LIMIT
    return cost / len(draws), violations / len(draws)


def direct_search(draws):
    """Nelder and Mead's over the gain, with the offset that puts the risk on delta."""

    def law(gain):
        return np.r_[
            gain, scipy.optimize.brentq(lambda c: figures(np.r_[gain, c], draws)[1] - DELTA, -15, 5, xtol=1e-3)
        ]

    options = {"initial_simplex": [[30, 0.3], [60, 0.3], [45, 1]], "xatol": 1, "fatol": 1e-3}
    return law(
        scipy.optimize.minimize(lambda K: figures(law(K), draws)[0], [0, 0], method="Nelder-Mead", options=options).x
    )


def measure() -> Iterator[Row]:
    searched, fresh = (
        TANK["DRAW"] * np.random.default_rng(seed).standard_normal(n) for seed, n in ((0, 2_000_000), (1, 30_000_000))
    )
    best, its_risk = figures(direct_search(searched), fresh)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pythonfmu", "build", "-f", EXAMPLES / "tank_fmu.py"], cwd=folder, check=True
        )
        sources = {
            "Python": (f"{EXAMPLES / 'tank.py'}:Tank", "tank_task.toml"),
            "FMU": ("Tank.fmu", "tank_fmu_task.toml"),
        }
        for name, (source, task) in sources.items():
            for seed in SEEDS:
                out, start = Path(folder, f"{name}{seed}"), time.perf_counter()
                flags = (
                    "--simulator",
                    source,
                    "--problem",
                    EXAMPLES / task,
                    "--affine",
                    "--seed",
                    str(seed),
                    "--out",
                    out,
                )
                subprocess.run(
                    [sys.executable, EXAMPLES.parent / "scripts" / "train.py", *flags], cwd=folder, capture_output=True
                )
                seconds, results = time.perf_counter() - start, json.loads((out / "results.json").read_text())
                cost, risk = simulated(Controller.load(out), fresh)
                here = f"risk {100 * risk:.2f} %, cost {100 * (cost / best - 1):+.1f} %, {seconds:.0f} s; "
                here += f"{results['steps']:.2g} steps, and {results['check_steps']:.2g} to test; {results['status']}"
                is_met = results["verdict"]["met"] and risk <= DELTA and cost <= 1.05 * best and seconds <= 300
                yield f"{name}, seed {seed}", here, f"cost {best:.4f} at {100 * its_risk:.2f} %", verdict(is_met)


def simulated(controller: Controller, draws) -> tuple[float, float]:
    if controller.filter is not None:
        raise ValueError("the controller has a memory, which the direct search does not allow")
    return figures(np.r_[controller.K[0], controller.offset - controller.K @ [1, 20] - 20], draws)
