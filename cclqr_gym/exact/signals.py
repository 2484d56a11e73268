"""The constraints' signals, and their risks when they are Gaussian."""

import math
from typing import Any

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.plant import Plant


def tail(z: Array) -> Array:
    """The chance that a standard normal exceeds z."""
    return np.array([math.erfc(value / math.sqrt(2)) / 2 for value in z])


class Signals:
    """The constraints' signals q·x + r·u, with their limits measured from the set point."""

    def __init__(self, plant: Plant) -> None:
        weights = [constraint.weights(plant.n, plant.m) for constraint in plant.constraints]
        self.linear = np.array([pair is not None for pair in weights])
        self.q = np.array([pair[0] if pair else np.zeros(plant.n) for pair in weights])
        self.r = np.array([pair[1] if pair else np.zeros(plant.m) for pair in weights])
        rest = self.q @ plant.target + self.r @ plant.operating_input
        self.upper = np.array([constraint.epsilon for constraint in plant.constraints]) - rest
        self.lower = np.array([constraint.lower for constraint in plant.constraints]) - rest

    def distances(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """How many standard deviations the upper and the lower limits lie from the mean."""
        std = np.sqrt(np.maximum(variance, 1e-200))
        return np.clip((self.upper - mean) / std, -1e6, 1e6), np.clip((mean - self.lower) / std, -1e6, 1e6)

    def risk(self, mean: Array, variance: Array) -> Array:
        above, below = self.distances(mean, variance)
        risk = np.where(
            variance > 0, tail(above) + tail(below), (above <= 0) | (below <= 0)
        )  # a limit counts as crossed
        return np.where(self.linear, risk, np.nan)

    def risk_derivatives(self, mean: Array, variance: Array, log_scale: Any = 0.0) -> tuple[Array, Array]:
        """The derivatives of each risk by its signal's mean and variance, over exp(log_scale)."""
        variance = np.maximum(variance, 1e-200)
        above, below = self.distances(mean, variance)
        up, down = (np.exp(-(z**2) / 2 - log_scale) / math.sqrt(2 * math.pi) for z in (above, below))
        return (up - down) / np.sqrt(variance), (up * above + down * below) / (2 * variance)
