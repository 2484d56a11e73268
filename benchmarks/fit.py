"""How often `fit` keeps delta on the true plant, at what cost, and how long a million rows take."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from cclqr_gym import InfeasibleError, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.core.storage import json_bytes
from cclqr_gym.fitting import fit
from cclqr_gym.noise import Gaussian
from cclqr_gym.tables.logs import Log

LOGS, ROWS = 20, 10_000
# The command, and then Linux's figure for the process's peak memory.
MEASURED_RUN = """
import sys
from cclqr_gym.scripts.cli import main
status = main()
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(status)
"""


def record(problem: Problem, rows: int, dither: float, seeds: range) -> np.ndarray:
    """A log of [x, u] for each seed, under the problem's initial gain with Gaussian dither on the inputs."""
    generators = [np.random.default_rng(seed) for seed in seeds]
    w = np.stack([problem.noise.sample(rng, rows).T for rng in generators], axis=1)
    u = np.stack([dither * rng.standard_normal((rows, problem.m)) for rng in generators], axis=1)
    x = np.zeros((rows + 1, len(seeds), problem.n))
    closed, drive = (problem.A - problem.B @ problem.initial_gain).T, u @ problem.B.T + w
    for t in range(rows):
        x[t + 1] = x[t] @ closed + drive[t]
    return np.concatenate([x[:-1], u - x[:-1] @ problem.initial_gain.T], axis=2).swapaxes(0, 1)


def task_of(problem: Problem) -> dict[str, Any]:
    content = problem.to_dict()
    return {key: content[key] for key in ("states", "inputs", "Q", "R", "constraints")}


def trial(name: str, dither: float, affine: bool = False, logs: int = LOGS) -> tuple[int, float]:
    """The logs whose controller keeps delta on the true plant, and the median cost there. A refusal fails."""
    problem, kept, costs = load_problem(name), 0, []
    for values in record(problem, ROWS, dither, range(logs)):
        try:
            controller = fit(Log.from_array(values), task_of(problem)).design(affine=affine).controller
        except (InfeasibleError, InputError):
            costs.append(np.inf)
            continue
        exact = score(problem, controller)
        risk = exact.risk if isinstance(problem.noise, Gaussian) else evaluate(problem, controller).risk
        kept += bool((risk <= problem.deltas).all())
        costs.append(exact.cost)
    return kept, float(np.median(costs))


def whole_command(values: np.ndarray, task: dict[str, Any]) -> tuple[float, float]:
    """The seconds and the peak megabytes of `cclqr fit --affine`, from a CSV file to the run folder."""
    with tempfile.TemporaryDirectory() as name:
        log, file = Path(name, "log.csv"), Path(name, "task.json")
        rows = np.arange(len(values))
        table = np.column_stack([0.5 * (rows + rows // ROWS), values])  # a gap parts the recordings
        header = ",".join(["time", *task.get("states", task.get("outputs")), *task["inputs"]])
        np.savetxt(log, table, fmt="%.8g", delimiter=",", header=header, comments="")
        file.write_bytes(json_bytes(task))
        command = [
            sys.executable,
            "-c",
            MEASURED_RUN,
            "fit",
            log,
            "--problem",
            file,
            "--affine",
            "--out",
            Path(name, "run"),
        ]
        start = time.perf_counter()
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return time.perf_counter() - start, float(printed.split()[-2]) / 1024


def measure() -> list[tuple[str, str, str, str]]:
    def verdict(met: bool) -> str:
        return "met" if met else "missed"

    rows = []
    for dither, affine in ((5.0, False), (5.0, True), (1.0, False)):
        kept, cost = trial("uav", dither, affine)
        excess = cost / solve("uav", affine=affine).score.cost - 1
        work = f"fit{' --affine' * affine}, {LOGS} UAV logs of {ROWS:,} rows, dither {dither:g}"
        ours = f"{kept} keep delta, median cost {100 * excess:+.1f} %"
        rows.append((work, ours, "17 keep delta, +3 %", verdict(kept >= 17 and excess <= 0.03)))
    kept, _ = trial("uav-wind", 5.0)
    work = f"fit, {LOGS} logs in skewed wind, delta 1 %"
    rows.append((work, f"{kept} keep delta", "17 keep delta", verdict(kept >= 17)))
    from fit_memory import heater, task_for

    uav = load_problem("uav")
    for name, task, logs in (
        ("the UAV", task_of(uav), record(uav, ROWS, 5.0, range(100))),
        ("the heater", task_for(heater(0)[0]), [heater(seed)[1] for seed in range(100)]),
    ):
        for count, allowed in ((1, 30), (100, 120)):
            seconds, megabytes = whole_command(np.concatenate(logs[:count]), task)
            work, met = f"fit, a CSV log of {name}, {count * ROWS:,} rows", seconds < allowed and megabytes < 2048
            rows.append((work, f"{seconds:.1f} s, {megabytes:.0f} MB", f"{allowed} s, 2 GB", verdict(met)))
    return rows
