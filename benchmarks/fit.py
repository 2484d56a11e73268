"""How often `fit` keeps delta on the true plant, at what cost, and how long a million rows take."""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from cclqr_gym import InfeasibleError, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.fitting import fit
from cclqr_gym.noise import Gaussian
from cclqr_gym.scripts.cli import main
from cclqr_gym.tables.logs import Log

LOGS, ROWS = 20, 10_000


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


def million_rows() -> float:
    """The seconds of the whole command, from a CSV file to the run folder."""
    problem = load_problem("uav")
    values = np.concatenate(record(problem, ROWS, 5.0, range(100)))
    with tempfile.TemporaryDirectory() as name:
        log, task = Path(name, "log.csv"), Path(name, "task.json")
        rows = np.arange(len(values))
        table = np.column_stack([0.5 * (rows + rows // ROWS), values])  # a gap parts the recordings
        header = ",".join(["time", *problem.states, *problem.inputs])
        np.savetxt(log, table, fmt="%.8g", delimiter=",", header=header, comments="")
        task.write_text(json.dumps(task_of(problem)))
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = main(["fit", str(log), "--problem", str(task), "--out", str(Path(name, "run"))])
        if status:
            raise RuntimeError(f"fit ended with status {status}")
        return time.perf_counter() - start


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
    seconds = million_rows()
    rows.append(("fit, a CSV log of 1,000,000 rows", f"{seconds:.1f} s", "under 30 s", verdict(seconds < 30)))
    return rows
