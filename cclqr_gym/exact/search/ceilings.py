"""The largest standard deviation at which a Gaussian signal keeps its delta, as a function of its mean."""

import math

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.signals import Signals


class Ceilings:
    """Those of a plant's signals. For a delta below one half each is concave, also where it has become negative.

    A larger delta would let a mean that `may_move` lie beyond its limit, where a wider signal is the safer one.
    Such a limit is left out: it has no ceiling.
    """

    def __init__(self, signals: Signals, deltas: Array, may_move: bool) -> None:
        self._limits = list(zip(signals.lower.tolist(), signals.upper.tolist(), deltas.tolist(), strict=True))
        self._may_move = may_move

    def __call__(self, means: Array) -> Array:
        """Three rows: the ceilings, and their first and second derivatives by the means."""
        columns = [
            _NONE if delta >= 0.5 and self._may_move else ceiling(lower - mean, upper - mean, delta)
            for (lower, upper, delta), mean in zip(self._limits, means.tolist(), strict=True)
        ]
        return np.array(columns).T


_NONE = math.inf, 0.0, 0.0


def ceiling(lower: float, upper: float, delta: float) -> tuple[float, float, float]:
    """For limits at these distances from the mean, and with two derivatives by the mean."""
    near, far = sorted((upper, -lower))
    if delta >= 0.5 and (near <= 0 or far == math.inf):
        return _NONE
    side, z = (1.0 if near == upper else -1.0), -scipy.special.ndtri(delta)
    if near <= 0 or far == math.inf:
        return near / z, -side / z, 0.0

    def excess(z: float) -> float:
        return scipy.special.ndtr(-z) + scipy.special.ndtr(-z * far / near) - delta

    # The nearer limit takes at least half of the risk.
    z = scipy.optimize.brentq(excess, 0.0, 1 - scipy.special.ndtri(delta / 2), xtol=1e-300)
    std, far_z = near / z, min(z * far / near, 1e100)
    ratio = math.exp((z**2 - far_z**2) / 2)  # of the densities at the far limit and at the near one
    slope = (ratio - 1) / (z + ratio * far_z)
    bend = (z * (1 + z * slope) ** 2 + ratio * far_z * (1 - far_z * slope) ** 2) / (z + ratio * far_z)
    return std, side * slope, -bend / std
