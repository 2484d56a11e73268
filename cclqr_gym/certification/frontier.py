"""The cheapest way to change a controller's risks, as far as a model or a few gradients know it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from cclqr_gym.core.validation import Array

MIN_EIGENVALUE = 1e-3  # of the largest: constraints that move together must not call for huge opposite multipliers
MIN_RISK = 1e-12


class Point(NamedTuple):
    """A controller and its multipliers. `risk` is what a model gives it, if there is one."""

    policy: Any
    lam: Array
    risk: Array | None = None


class Move(NamedTuple):
    """A new point, the change of the risks that is predicted for it, and the move's length."""

    point: Point
    change: Array
    length: float


class Frontier(Protocol):
    """It need only be roughly right: at the optimum, every small move trades cost for risk at the same rate."""

    @property
    def start(self) -> Point: ...

    def move(self, point: Point, risk: Array, aim: Array, reach: float) -> Move | None:
        """Towards the least cost within `aim`, from a point with that measured `risk`, or None if it knows no way.

        The move is no longer than `reach`. One of length 1 is as far as the frontier can be trusted at first.
        """


@dataclass(frozen=True)
class LocalFrontier:
    """From gradients. As multiplier j rises by 1, an actor's weights change by `directions`[j], and risk i falls by
    `response`[i, j]. A rise r has the squared length r'·`metric`·r.
    """

    start: Point
    directions: Array
    response: Array
    metric: Array
    is_stable: Callable[[Array], bool] = lambda weights: True

    def move(self, point: Point, risk: Array, aim: Array, reach: float) -> Move | None:
        values, vectors = np.linalg.eigh(self.response)
        if not values[-1] > 0:
            return None
        root = np.sqrt(np.maximum(values, MIN_EIGENVALUE * values[-1]))[:, None] * vectors.T
        rise = scipy.optimize.nnls(root, root @ point.lam + np.linalg.solve(root.T, risk - aim))[0] - point.lam
        length = float(np.sqrt(max(rise @ self.metric @ rise, 0.0)))
        rise = rise * (reach / length if length > reach else 1.0)
        actor = point.policy.moved(np.tensordot(rise, self.directions, 1))
        if not self.is_stable(actor.weights):
            return None
        return Move(Point(actor, point.lam + rise), -self.response @ rise, min(length, reach))


@dataclass(frozen=True)
class ModelFrontier:
    """From a `design` for any risks, which gives None where they are out of its reach.

    The model is taken to err by a constant in the normal quantile of each risk, and lengths are measured in that.
    """

    start: Point
    design: Callable[[Array], Point | None]

    def move(self, point: Point, risk: Array, aim: Array, reach: float) -> Move | None:
        assert point.risk is not None
        shift = _quantile(aim) - _quantile(risk)
        # A limit that is slack stays so however far its aim rises, which is then no part of the move's length.
        length = float(np.abs(np.where(point.lam > 0, shift, np.minimum(shift, 0))).max())
        shift = shift * (reach / length if length > reach else 1.0)
        if (found := self.design(scipy.special.ndtr(_quantile(point.risk) + shift).clip(max=1 - MIN_RISK))) is None:
            return None
        assert found.risk is not None
        predicted = scipy.special.ndtr(_quantile(risk) + _quantile(found.risk) - _quantile(point.risk))
        return Move(found, predicted - risk, min(length, reach))


def _quantile(risk: Array) -> Array:
    return scipy.special.ndtri(risk.clip(MIN_RISK, 1 - MIN_RISK))
