"""The memory of a controller. A Kalman filter, a window of past values, a delay line and a sum all have this form."""

import warnings
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

KEYS = ("F", "G", "H", "drift", "start")


@public("cclqr_gym")
class Filter(check.Frozen):
    """z' = Fz + Gy + Hu + drift, for the reading y and the input u that was applied. `start` is z at rest."""

    def __init__(
        self, F: ArrayLike, G: ArrayLike, H: ArrayLike, drift: ArrayLike = 0.0, start: ArrayLike = 0.0
    ) -> None:
        self.size = size = len(np.atleast_1d(check.array("filter.F", F)))
        self.F = check.matrix("filter.F", F, size, size)
        self.G = check.matrix("filter.G", G, size, None)
        self.H = check.matrix("filter.H", H, size, None)
        self.drift = check.vector("filter.drift", drift, size, repeat=True)
        self.start = check.vector("filter.start", start, size, repeat=True)

    @classmethod
    def window(cls, steps: int, reading: Array, input: Array) -> "Filter":
        """The last `steps` readings and then the last `steps` inputs, newest first, from the given values at rest."""
        p, m = len(reading), len(input)
        F = scipy.linalg.block_diag(np.eye(steps * p, k=-p), np.eye(steps * m, k=-m))
        start = np.r_[np.tile(reading, steps), np.tile(input, steps)]
        return cls(F, np.eye(len(F), p), np.eye(len(F), m, k=-steps * p), 0.0, start)

    def advance(self, z: Array, y: Array, u: Array) -> Array:
        """The next z, for one row of each or for many."""
        return z @ self.F.T + y @ self.G.T + u @ self.H.T + self.drift

    def resumed(self, state: Any, episode_start: Any, batch: tuple[int, ...]) -> Array:
        """z from the arguments of SB3's `predict`: `start` where there is no state, or where an episode starts."""
        shape = (*batch, self.size)
        if state is None:
            if episode_start is None:
                warnings.warn(
                    "this controller has memory, and was restarted: pass the state that predict returns to its next "
                    "call, and episode_start=True to the first",
                    stacklevel=3,
                )
            return np.broadcast_to(self.start, shape)
        if (z := np.asarray(state, dtype=float)).shape not in (shape, (self.size,)):
            raise InputError(f"the controller's state must have shape {shape}, but found {z.shape}")
        starts = np.asarray(False if episode_start is None else episode_start, dtype=bool)
        starts = starts.reshape((*batch, 1) if starts.size > 1 else ())
        return np.broadcast_to(np.where(starts, self.start, z), shape)

    def to_dict(self) -> dict[str, Any]:
        """The `filter` table of `controller.json`."""
        return {key: getattr(self, key).tolist() for key in KEYS}


def at_rest(reading: Array, memory: Filter | None) -> Array:
    """[y; z] of a controller that rests on the set point `reading`."""
    return reading if memory is None else np.r_[reading, memory.start]


def as_filter(value: Any) -> Filter | None:
    """A `Filter` from one, or from its table."""
    if value is None or isinstance(value, Filter):
        return value
    return Filter(**check.table("filter", value, KEYS, ()))
