"""Small simulated logs of a reading y and an input u, with the plants behind them."""

import numpy as np
from scipy.signal import lfilter

from cclqr_gym import Problem
from cclqr_gym.fitting import Log, fit

LIMIT = {"output": "y", "upper": 0.17, "delta": 0.05}
TASK = {"outputs": "y", "inputs": "u", "Q": 1, "R": 0.1, "target": 0, "constraints": LIMIT}


def lag_log(delay=0, rows=3000, seed=0, sensor=0.0, pole=0.9, u=None):
    """y' = pole·y + 0.1 u[k - delay] + noise of 0.05, read with noise of the deviation `sensor`."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=rows), 3)[:rows] if u is None else u
    y = lfilter([0, 1], [1, -pole], 0.1 * np.r_[np.zeros(delay), u][: len(u)] + rng.normal(0, 0.05, len(u)))
    return np.column_stack([y + rng.normal(0, sensor, len(u)), u])


def lag_plant(delay=0, sensor=0.0, pole=0.9):
    return Problem(pole, 0.1, 1, 0.1, 0.05**2, LIMIT, states="y", delay=delay, sensor_noise=sensor**2)


def fitted(values, task=None, **options):
    logs = [Log.from_array(each) for each in values] if isinstance(values, list) else Log.from_array(values)
    return fit(logs, TASK | (task or {}), **options)


def warned(result, words):
    return any(words in note for note in result.notes)
