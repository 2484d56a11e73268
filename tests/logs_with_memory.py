"""Small simulated logs of an output y and an input u, with the plants behind them."""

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


# The response to the input, as a numerator and poles.
RIGS = {
    "three lags and a dead time": ([0, 0, 0, 0.02], [0.9, 0.6, 0.5]),
    "an inverse response": ([0, -0.2, 0.26], [0.85, 0.6]),
    "a resonance": ([0, 0.05, 0.05], 0.97 * np.exp([0.4j, -0.4j])),
}


def rig_log(kind, rows=1500):
    """A log that no model of the class fits exactly: the valve is not linear, a load wanders and the sensor rounds."""
    rng, (numerator, poles) = np.random.default_rng(0), RIGS[kind]
    u = np.repeat(rng.uniform(-1, 1, rows // 4), 4)
    load = lfilter([1], [1, -0.95], rng.normal(0, 0.03, rows))
    y = lfilter(numerator, np.poly(poles), u + 0.05 * u**2) + load + rng.normal(0, 0.01, rows)
    return np.column_stack([(20 + y).round(2), 5 + u])


def fitted(values, task=None, **options):
    logs = [Log.from_array(each) for each in values] if isinstance(values, list) else Log.from_array(values)
    return fit(logs, TASK | (task or {}), **options)


def warned(result, words):
    return any(words in note for note in result.notes)
