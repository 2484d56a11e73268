"""A controller's memory. A Kalman filter, a window of past values, a delay line and an integrator have this form."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

KEYS = ("F", "G", "H", "drift", "start")
HANDOVER_KEYS = ("first", "count", "rate", "pace", "dead_zone", "tolerance", "push")


@dataclass(frozen=True)
class Handover:
    """Where a memory departs from its linear law, so that inputs with room take a load from one at its limit.

    It concerns z from the `first` entry on: `count` shares of a load, a timer, and the integrators.

    - H pulls the command of a limited input back to it. It is spared that within its `dead_zone` beyond the limit.
    - F lets the shares decay at `rate`, which gives a load back. Only (1 - timer)⁴ of that decay takes place. The timer
      is 1 while that would `push` a held input further, and then falls to 0 by `pace` a step. An input is held at its
      limit, and wherever it is applied more than its `tolerance` from the command.

    `K`, `offset` and `input_limit` are the controller's.
    """

    first: int
    count: int
    rate: float
    pace: float
    dead_zone: Array
    tolerance: Array
    push: Array
    K: Array
    offset: Array
    input_limit: Array | None

    @property
    def limits(self) -> Array:
        """Finite ones, as generated code needs."""
        unlimited = np.outer([-1, 1], np.full(len(self.K), np.finfo(np.float32).max, dtype=float))
        return unlimited if self.input_limit is None else self.input_limit

    @property
    def shares(self) -> slice:
        return slice(self.first, self.timer)

    @property
    def timer(self) -> int:
        return self.first + self.count

    def to_dict(self) -> dict[str, Any]:
        """The `handover` table of `controller.json`."""
        return {key: getattr(self, key) for key in HANDOVER_KEYS}

    @classmethod
    def from_dict(cls, table: Any, size: int, K: Array, offset: Array, limits: Array | None) -> "Handover":
        """For a memory of that size."""
        table = check.table("handover", table, HANDOVER_KEYS, ())
        first = check.count("handover.first", table["first"], 0, size - 2)
        count = check.count("handover.count", table["count"], 1, size - 1 - first)
        rate, pace = (check.number(f"handover.{key}", table[key]) for key in ("rate", "pace"))
        dead_zone, tolerance = (check.vector(f"handover.{k}", table[k], len(K)) for k in ("dead_zone", "tolerance"))
        push = check.matrix("handover.push", table["push"], len(K), count)
        if not (0 < rate <= 1 and 0 < pace <= 1 and min(*dead_zone, *tolerance) >= 0):
            raise InputError("a handover needs a rate and a pace in (0, 1], and no negative dead_zone or tolerance")
        return cls(first, count, rate, pace, dead_zone, tolerance, push, K, offset, limits)


@public("cclqr_gym")
class Filter(check.Frozen):
    """z' = Fz + Gy + Hu + drift, for the measurement y and the input u that was applied. `start` is z at rest.

    A `handover` departs from that law while an input is at its limit, and for a while after.
    """

    def __init__(
        self,
        F: ArrayLike,
        G: ArrayLike,
        H: ArrayLike,
        drift: ArrayLike = 0.0,
        start: ArrayLike = 0.0,
        *,
        handover: Handover | None = None,
    ) -> None:
        self.handover = handover
        self.size = size = len(np.atleast_1d(check.array("filter.F", F)))
        self.F = check.matrix("filter.F", F, size, size)
        self.G = check.matrix("filter.G", G, size, None)
        self.H = check.matrix("filter.H", H, size, None)
        self.drift = check.vector("filter.drift", drift, size, repeat=True)
        self.start = check.vector("filter.start", start, size, repeat=True)

    @classmethod
    def window(cls, steps: int, reading: Array, input: Array) -> "Filter":
        """The last `steps` measurements, then the last `steps` inputs, newest first, from the given values at rest."""
        p, m = len(reading), len(input)
        F = scipy.linalg.block_diag(np.eye(steps * p, k=-p), np.eye(steps * m, k=-m))
        start = np.r_[np.tile(reading, steps), np.tile(input, steps)]
        return cls(F, np.eye(len(F), p), np.eye(len(F), m, k=-steps * p), 0.0, start)

    def advance(self, z: Array, y: Array, u: Array) -> Array:
        """The next z, for one row of each or for many."""
        following = z @ self.F.T + y @ self.G.T + u @ self.H.T + self.drift
        if (handover := self.handover) is None:
            return following
        side = 1.0 * (u >= handover.limits[1]) - (u <= handover.limits[0])
        pushes = z[..., handover.shares] @ handover.push.T
        beyond = handover.offset - np.concatenate([y, z], axis=-1) @ handover.K.T - u
        spared = np.abs(side) * beyond.clip(-handover.dead_zone, handover.dead_zone)
        side = np.where(np.abs(beyond) > handover.tolerance, np.sign(beyond), side)
        timer = np.maximum(z[..., handover.timer] - handover.pace, (side * pushes > 0).any(axis=-1))
        following[..., handover.first :] += spared @ self.H[handover.first :].T
        following[..., handover.shares] += handover.rate * (1 - (1 - timer[..., None]) ** 4) * z[..., handover.shares]
        following[..., handover.timer] = timer
        return following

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"handover": None} | state)  # earlier releases had none


def at_rest(output: Array, memory: Filter | None) -> Array:
    """[y; z] of a controller that rests on the set point `output`."""
    return output if memory is None else np.r_[output, memory.start]


def as_filter(value: Any) -> Filter | None:
    """A `Filter` from one, or from its table."""
    if value is None or isinstance(value, Filter):
        return value
    return Filter(**check.table("filter", value, KEYS, ()))
