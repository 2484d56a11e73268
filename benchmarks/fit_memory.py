"""`fit` on logs with memory: simulated ones, whose true plant is known, and measured ones beside a long regression.

The measured logs may not be shipped, and are read from the folder $LOGS.
"""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, score, solve
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.fitting import Log, fit

SEEDS = range(1000, 1020)  # none was used while the method was developed
# The file, its separator and header rows, its outputs and inputs, and the window that AICc gives an ARX model.
MEASURED = {
    "dryer": ("dryer.dat", None, 0, [1], [0], 12),
    "gas furnace": ("gas-furnace.csv", ",", 0, [1], [0], 4),
    "exchanger": ("exchanger.csv", ",", 1, [2], [1], 20),
    "robot arm": ("robot-arm.csv", ",", 1, [1], [0], 30),
    "glass furnace": ("glassfurnace.dat", None, 0, [4, 5, 6, 7, 8, 9], [1, 2, 3], 4),
    "two heaters": ("tclab_data.txt", ",", 1, [3, 4], [1, 2], 8),
}
# x' = pole·x + the input at each lag + noise of this deviation; the log's rows; the limit.
LATE = {
    "70 % of the input a step late": (0.95, [0.03, 0.07], 0.2, 10_000, 0.45),
    "half of the input a step late": (0.95, [0.05, 0.05], 0.1, 5_000, 0.2),
    "the input two steps late": (0.9, [0, 0, 0.1], 0.01, 2_000, 0.024),
}


def task_for(plant: Problem) -> dict[str, Any]:
    """Unit weights on the outputs, and the plant's R and limit, which is on its first output."""
    limit = {"output": plant.outputs[0], "upper": plant.constraints[0].epsilon, "delta": plant.deltas[0]}
    names = {"outputs": plant.outputs, "inputs": plant.inputs}
    return names | {"Q": 1, "R": plant.R, "target": plant.output_target, "constraints": limit}


def late_input(name: str, seed: int) -> tuple[Problem, np.ndarray]:
    pole, lags, deviation, rows, limit = LATE[name]
    rng, delay = np.random.default_rng(seed), np.flatnonzero(lags)[0]
    u = rng.choice([-1.0, 1.0], rows)
    x = lfilter([0, 1], [1, -pole], np.convolve(u, lags)[:rows] + rng.normal(0, deviation, rows))
    limits = {"q": 1, "upper": limit, "delta": 0.05}
    plant = Problem(pole, sum(lags), 1, 0.001, deviation**2, limits, delay=delay, late_B=sum(lags[delay + 1 :]))
    return plant, np.column_stack([x, u])


def heater(seed: int, rows: int = 10_000) -> tuple[Problem, np.ndarray]:
    """A dead time, two lags, a wandering load and a noisy sensor."""
    rng, load_variance = np.random.default_rng(seed), 1 - 0.97**2
    u = np.repeat(rng.normal(0, 2, rows // 5), 5)
    load = lfilter([0, 1], [1, -0.97], rng.normal(0, np.sqrt(load_variance), rows))
    y = lfilter([0, 0.1], [1, -0.9], lfilter([0, 0, 0, 0, 0.2], [1, -0.8], u) + load) + rng.normal(0, 0.1, rows)
    A, limit = [[0.8, 0, 0], [0.1, 0.9, 0.1], [0, 0, 0.97]], {"output": "y", "upper": 0.85, "delta": 0.05}
    sensors = {"C": [[0, 1, 0]], "outputs": "y", "sensor_noise": 0.01, "delay": 3}
    return Problem(A, [[0.2], [0], [0]], [0, 1, 0], 1, [0, 0, load_variance], limit, **sensors), np.column_stack([y, u])


def random_plant(seed: int) -> tuple[Problem, np.ndarray]:
    """Up to six states, three outputs and three late inputs. It may be slow, integrate, be unstable or swing.

    Its limit is one that LQG crosses 8 % of the time. An unstable plant, and one in three others, is logged in
    closed loop.
    """
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    (p, m), A = rng.integers(1, min(n, 3) + 1, 2), np.diag(rng.uniform(0.3, 0.92, n))
    A[0, 0] = slowest = rng.choice([A[0, 0], 0.985, 1.0, 1.03], p=[0.5, 0.2, 0.2, 0.1])
    if n > 2 and rng.random() < 0.3:
        turn = rng.uniform(0.9, 0.99) * np.exp(1j * rng.uniform(0.2, 1.2))
        A[1:3, 1:3] = [[turn.real, turn.imag], [-turn.imag, turn.real]]
    B, C, W = 0.3 * rng.normal(size=(n, m)), rng.normal(size=(p, n)), rng.uniform(0.1, 1, n) * rng.choice([0.003, 0.03])
    sensors = {"C": C, "sensor_noise": rng.choice([0, 0.003, 0.05])}
    sensors["delay"] = rng.choice([0, 1] if slowest > 1 else [0, 0, 1, 2, 5, 12], m)
    limit = {"output": "y1", "upper": 1, "delta": 0.05}
    plant = Problem(A, B, C.T @ C, rng.choice([0.01, 0.1, 1]), W, limit, **sensors)
    std = np.sqrt(closed_loop(plant, Controller.from_design(plant)).variance[0])
    plant = plant.replace(constraints=limit | {"upper": 1.4 * std})

    rows, hold, is_closed = (
        rng.choice([1000, 3000, 10_000]),
        rng.choice([1, 3, 10]),
        slowest > 1 or rng.random() < 1 / 3,
    )
    sluggish, true = Controller.from_design(plant.replace(R=30 * plant.R)), plant.plant
    dither, values = np.repeat(rng.normal(size=(rows // hold + 1, m)), hold, axis=0), np.empty((rows, p + m))
    s, z = np.zeros(true.n), sluggish.initial_state()
    for t, w in enumerate(true.sample(plant.noise, rng, rows).T):
        y, u = true.output_matrix @ s, dither[t]
        if is_closed:
            u = u + sluggish.predict(y, z)[0]
            z = sluggish.advance(y, z, u)
        values[t], s = np.r_[y, u], true.A @ s + true.B @ u + w
    return plant, values


def outcome(plant: Problem, values: np.ndarray, **options: Any) -> tuple[float, float] | None:
    """The true risk over delta, and the true cost over the optimum's, of an affine design. None if there is none."""
    try:
        controller = fit(Log.from_array(values), task_for(plant)).design(affine=True, **options).controller
    except (InfeasibleError, InputError):
        return None
    found, of_sensors = score(plant, controller), np.trace(plant.sensor_noise)  # which the task's Q weights too
    cost = (found.cost + of_sensors) / (solve(plant, affine=True).score.cost + of_sensors)
    return float(found.risk[0] / plant.deltas[0]), float(cost)


def measured(folder: Path, name: str) -> tuple[np.ndarray, dict[str, Any]]:
    """A measured log, and a task with the target at its mean and a 5 % limit one deviation above."""
    file, separator, skipped, outputs, inputs, _ = MEASURED[name]
    table = np.loadtxt(folder / file, delimiter=separator, skiprows=skipped)
    y, u = table[:, outputs], table[:, inputs]
    names = {"outputs": [f"y{i}" for i in outputs], "inputs": [f"u{i}" for i in inputs]}
    limit = {"output": names["outputs"][0], "upper": y[:, 0].mean() + y[:, 0].std(), "delta": 0.05}
    task = {"Q": 1 / y.var(axis=0), "R": 0.1 / u.var(axis=0), "target": y.mean(axis=0), "constraints": limit}
    return np.hstack([y, u]), names | task


def regression(values: np.ndarray, p: int, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of an ARX model, on the newest row first and last on 1, and its residuals."""
    past = np.column_stack(
        [*(values[window - lag : -lag] for lag in range(1, window + 1)), np.ones(len(values) - window)]
    )
    coefficients = np.linalg.lstsq(past, values[window:, :p])[0]
    return coefficients, values[window:, :p] - past @ coefficients


def regression_error(values: np.ndarray, p: int, window: int, ahead: int = 10) -> float:
    """The ARX model's error on the last fifth of the rows, as a geometric mean over the outputs."""
    cut = int(0.8 * (len(values) - 1))
    coefficients, errors = regression(values[: cut + 1], p, window)[0], []
    for last in range(cut, len(values) - ahead):
        rows = values[last - window + 1 : last + ahead + 1].copy()
        for t in range(window, window + ahead):
            rows[t, :p] = np.r_[rows[t - window : t][::-1].ravel(), 1] @ coefficients
        errors.append(rows[-1, :p] - values[last + ahead, :p])
    return float(np.exp(np.log(np.mean(np.square(errors), axis=0)).mean() / 2))


def regression_plant(values: np.ndarray, window: int, task: dict[str, Any]) -> Problem:
    """The task on the ARX model of a log with one output and one input."""
    coefficients, residuals = regression(values - values.mean(axis=0), 1, window)
    A, first = np.eye(window, k=1), np.eye(window)[0]
    A[:, 0] = coefficients[:-1:2, 0]
    noise = {"covariance": first * residuals.var(), "mean": first * coefficients[-1]}
    at_rest = {"target": first * values[:, 0].mean(), "operating_input": values[:, 1].mean()}
    limit = task["constraints"] | {"output": "x1"}
    return Problem(A, coefficients[1::2], first * task["Q"], task["R"], noise, limit, outputs="x1", **at_rest)


def share_saved(folder: Path, name: str, controller: Controller) -> float:
    """On the log's ARX model, what a controller saves over a constant input, as a share of what the best one does."""
    values, task = measured(folder, name)
    plant = regression_plant(values, MEASURED[name][-1], task)
    constant = score(plant, Controller.for_problem(plant, 0)).cost
    return (constant - score(plant, controller).cost) / (constant - solve(plant, affine=True).score.cost)


def _summary(work: str, outcomes: list[tuple[float, float] | None]) -> tuple[str, str, str, str]:
    risks, costs = np.array([each for each in outcomes if each]).T
    counts = f"{len(risks)} of {len(outcomes)} certified, {np.isinf(costs).sum()} unstable"
    figures = f"median cost {100 * (np.median(costs) - 1):+.1f} %, worst risk {np.nanmax(risks):.2f} delta"
    return work, f"{counts}, {(risks <= 1).sum()} keep delta", "the optimum", figures


def measure() -> list[tuple[str, str, str, str]]:
    rows = [_summary(name, [outcome(*late_input(name, seed)) for seed in SEEDS]) for name in LATE]
    rows.append(_summary("the heater", [outcome(*heater(seed)) for seed in SEEDS]))
    rows.append(_summary("the heater, --no-memory", [outcome(*heater(seed), memory=False) for seed in SEEDS]))
    rows.append(_summary("random plants", [outcome(*random_plant(seed)) for seed in range(1000, 1100)]))
    folder = Path(os.environ.get("LOGS", ""))
    for name in MEASURED if "LOGS" in os.environ else ():
        (values, task), start = measured(folder, name), time.perf_counter()
        fitted, (*_, outputs, inputs, window) = fit(Log.from_array(values), task), MEASURED[name]
        error = np.exp(np.log(fitted.held_out.error[10]).mean())
        try:
            controller = fitted.design(affine=True).controller
            result = (
                f"saves {100 * share_saved(folder, name, controller):.0f} %" if len(inputs) == 1 else "a controller"
            )
        except InfeasibleError:
            result = "exit 3"
        ours = f"order {fitted.problem.n}, delay {fitted.problem.delay}: error {error:.3g}"
        theirs = f"ARX of {window} steps: {regression_error(values, len(outputs), window):.3g}"
        rows.append((name, ours, theirs, f"{result}; {time.perf_counter() - start:.0f} s"))
    return rows
