"""A controller as a search sees it: its cost and risks, with their derivatives by the search's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.stationary import ClosedLoop

# Beyond this many standard deviations the farther limit adds nothing, and the risk's logarithm loses its digits.
FAR = 30


@dataclass(frozen=True)
class Point:
    """Its risks are a Gaussian's. `through_gain` turns a gradient by the gain into one by the coordinates."""

    coordinates: Array
    loop: ClosedLoop
    through_gain: Callable[[Array], Array]
    d_cost: Array
    d_mean: Array
    d_variance: Array

    @property
    def risk(self) -> Array:
        return self.loop.risk

    def log_risk(self) -> Array:
        """It keeps its digits where the risk itself is too small for a float."""
        above, below = self.loop.signals.distances(self.loop.mean, self.loop.variance)
        return np.logaddexp(scipy.special.log_ndtr(-above), scipy.special.log_ndtr(-below))

    def d_risk(self, log_scale: Any) -> Array:
        """A row of derivatives for each risk, over exp(log_scale)."""
        by_mean, by_variance = self.loop.signals.risk_derivatives(self.loop.mean, self.loop.variance, log_scale)
        return by_mean[:, None] * self.d_mean + by_variance[:, None] * self.d_variance

    def log_lagrangian(self, log_lam: Array) -> float:
        return float(np.logaddexp.reduce([np.log(max(self.loop.cost, 1e-300)), *(log_lam + self.log_risk())]))

    def reliability_index(self) -> tuple[Array, Array]:
        """-Φ⁻¹(risk) of each constraint, and its derivatives.

        For one limit on a Gaussian this is its distance in standard deviations. Unlike the risk, it never flattens out.
        """
        z = self._index()
        return z, -np.sqrt(2 * np.pi) * (self.loop.variance > 0)[:, None] * self.d_risk(-(z**2) / 2)

    def _index(self) -> Array:
        nearest = np.minimum(*self.loop.signals.distances(self.loop.mean, self.loop.variance))
        return np.where(np.abs(nearest) > FAR, nearest, -scipy.special.ndtri_exp(np.minimum(self.log_risk(), -1e-300)))


@dataclass(frozen=True)
class TruePoint(Point):
    """Its risks are those of the noise's own law. They lie strictly between 0 and 1."""

    true_risk: Array
    d_true_risk: Array

    @property
    def risk(self) -> Array:
        return self.true_risk

    def log_risk(self) -> Array:
        return np.log(self.true_risk)

    def d_risk(self, log_scale: Any) -> Array:
        return self.d_true_risk * np.exp(-log_scale)[:, None]

    def _index(self) -> Array:
        return -scipy.special.ndtri(self.true_risk)
