"""The dual of the Gaussian problem, whose every value is a lower bound on the cost.

A signal's standard deviation s is a norm of the loop's response, and the cost is a quadratic of that response and of
the steady state. With a concave ceiling on each s, the problem is therefore convex. The LQR gain for the weights μ on
the variances minimises J + κ·s for κ = 2μs, over all linear controllers with any memory, and the best steady state for
those multipliers κ is a small problem of its own. Newton's method moves μ until each s with κ > 0 meets its ceiling.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.progress import report

from .parametrizations import RiccatiParametrization
from .point import Point

# Newton's method aims this share below each ceiling, and stops when it is within half of that. The margin shrinks
# where it would cost more than ten times that share, and grows where round-off is larger, within these bounds.
MARGIN, NARROWEST_MARGIN, WIDEST_MARGIN = 1e-8, 1e-13, 1e-3
# No signal counts as narrower than this share of its size under LQR. One held at its limit then has a multiplier.
NARROWEST = 1e-7
ROUND_OFF = 1e-10  # of the value
MAX_ITERATIONS, MAX_HALVINGS = 100, 30  # far more than a feasible problem needs
# A multiplier rises by at most the first factor in a step, and to the second times that which first matters.
LONGEST_STEP, LARGEST_MULTIPLIER = 1e5, 1e30
NARROWING = 10  # the most by which a step expects a signal to narrow
Ceiling = Callable[[Array], Array]


@dataclass(frozen=True)
class Iterate:
    """The dual at the weights `mu`. `point` has their gain, and `move` is the best steady state for `multipliers`."""

    mu: Array
    point: Point
    std: Array
    scale: Array  # of margins and misses: `std`, or more where that is so small that the mean's round-off counts
    move: Array
    ceiling: Array
    mean_cost: float  # the least of the steady state's cost less the multipliers times the ceilings
    stiffness: Array  # how the ceilings rise with the multipliers

    @property
    def multipliers(self) -> Array:
        return 2 * self.mu * self.std

    def value(self, margins: Array | float = 0.0) -> float:
        return self.point.loop.cost + self.mean_cost + float(self.multipliers @ (self.std + margins * self.scale))

    def excess(self, margins: Array) -> Array:
        """The value's gradient by the multipliers, which for a signal with no ceiling only has to be negative."""
        return np.where(np.isfinite(self.ceiling), self.std + margins * self.scale - self.ceiling, -self.std)

    def misses(self, margins: Array) -> Array:
        """How far each signal is above its ceiling, or an active one below it, as a share."""
        shares = self.excess(margins) / self.scale
        return np.where(self.mu > 0, np.abs(shares), shares.clip(0))


@dataclass(frozen=True)
class Cut:
    """A controller with standard deviations s costs at least `level` - `multipliers`·s, and what its mean adds."""

    mu: Array
    level: float
    multipliers: Array


class Dual:
    """The dual over a parametrization, for any `Ceiling`: a function like `Ceilings`."""

    def __init__(self, controllers: RiccatiParametrization) -> None:
        self.controllers, count = controllers, controllers.count
        self.lqr = controllers.at(controllers.starts[0])
        self.moves = self.lqr.d_mean[:, count:]
        std, reach = np.sqrt(np.abs(self.lqr.loop.variance)), np.linalg.norm(self.moves, axis=1)
        signals, mean = controllers.signals, self.lqr.loop.mean
        distance = np.abs(np.minimum(signals.upper - mean, mean - signals.lower))
        self._size = np.where(std > 0, std, np.maximum(reach, distance)).clip(1e-50)
        self.narrowest, self._unit_multipliers = NARROWEST * self._size, 2 * controllers.unit * self._size
        plant, q = controllers.plant, signals.q
        # No gain can answer the last step's noise, so each variance has a floor.
        self.floors = np.sum(q @ plant.W * q, axis=1).clip(0) + plant.error_variance

    @np.errstate(all="ignore")  # a trial that overflows is dropped
    def maximise(self, ceiling: Ceiling, mu: Array, enough: float = math.inf) -> tuple[Iterate, bool]:
        """The last iterate from `mu`, and whether it is the optimum. It ends early on a value that is `enough`."""
        iterate, round_off = self._at(mu, ceiling), np.full(len(mu), NARROWEST_MARGIN)
        for iteration in range(MAX_ITERATIONS):
            steepness = iterate.multipliers * iterate.scale / (abs(iterate.value()) + self.controllers.cost_scale)
            margins = np.maximum(MARGIN / np.maximum(steepness / 10, 1), round_off)
            if ((misses := iterate.misses(margins)) <= margins / 2).all():
                return iterate, True
            if iterate.value() >= enough or (iterate.multipliers > LARGEST_MULTIPLIER * self._unit_multipliers).any():
                break
            if enough == math.inf:
                report(f"step {iteration + 1} on the multipliers, and no controller costs under {iterate.value():.6g}")
            if (better := self._improved(iterate, ceiling, margins)) is not None:
                iterate = better
            elif (round_off := np.where(misses > margins / 2, 4 * misses, round_off)).max() > WIDEST_MARGIN:
                break
        return iterate, False

    def is_out_of_reach(self, iterate: Iterate) -> bool:
        """Whether the last iterate shows that no controller is under the ceilings.

        The multipliers, as high as floats allow, must have ceased to narrow their signals.
        """
        mu, std, excess = iterate.mu, iterate.std, iterate.excess(np.zeros(len(iterate.mu)))
        narrows = -mu @ (iterate.point.d_variance[:, : len(mu)] / (mu + self.controllers.unit)) @ mu
        gains = abs(narrows) + iterate.multipliers @ iterate.stiffness @ iterate.multipliers  # as they grow e-fold
        is_high = (iterate.multipliers > LONGEST_STEP * self._unit_multipliers).any()
        lacks = iterate.multipliers @ (excess - self.narrowest**2 / std)
        return bool(is_high and gains < WIDEST_MARGIN * lacks)

    def point(self, iterate: Iterate) -> Point:
        """The iterate's controller."""
        return self.controllers.for_weights(iterate.mu, iterate.move)

    def cut(self, point: Point, mu: Array) -> Cut:
        """What the gain for these weights shows, less what an inexact Riccati solution and round-off leave open."""
        loop = point.loop
        H, E = loop.curvature_and_error(*loop.weights(1.0, mu))
        error = abs(np.sum(np.linalg.solve(H, E) @ loop.S * E)) + loop.round_off()[0]
        variance = np.maximum(loop.variance, 0)
        level = loop.cost + 2 * float(mu @ variance) - error
        return Cut(
            mu,
            level if math.isfinite(level) and self.controllers.is_complete else -math.inf,
            2 * mu * np.sqrt(variance),
        )

    def lower_bound(self, iterate: Iterate) -> float:
        """No controller under the ceilings costs less."""
        return self.cut(iterate.point, iterate.mu).level + iterate.mean_cost

    def _at(self, mu: Array, ceiling: Ceiling) -> Iterate:
        point = self.controllers.for_weights(mu)
        if not math.isfinite(point.loop.cost) or not np.isfinite(point.d_variance).all():
            raise np.linalg.LinAlgError("the loop is too ill-conditioned")
        std = np.sqrt(np.maximum(point.loop.variance, 0) + self.narrowest**2)
        scale = np.sqrt(std * np.maximum(std, self._size))
        return Iterate(mu, point, std, scale, *self._steady_state(2 * mu * std, ceiling))

    def _steady_state(self, multipliers: Array, ceiling: Ceiling) -> tuple[Array, Array, float, Array]:
        """Minimise cost - multipliers·ceilings over the move, by Newton's method: one step for single limits."""
        moves, weight, active = self.moves, self.controllers.cost_scale, multipliers > 0

        def model(move: Array) -> tuple[Array, Array, Array, Array]:
            heights, slopes, bends = ceiling(self.lqr.loop.mean + moves @ move)
            hessian = 2 * weight * np.eye(len(move)) - moves.T * (multipliers * bends) @ moves
            return 2 * weight * move - multipliers * slopes @ moves, hessian, heights, slopes

        gradient, hessian, heights, slopes = model(move := np.zeros(moves.shape[1]))
        for _ in range(MAX_ITERATIONS if gradient.any() else 0):
            step = -np.linalg.solve(hessian, gradient)
            if np.abs(step).max() <= 1e-13 * np.abs(move).max():
                break
            trials = ((move + step / 2**k, model(move + step / 2**k)) for k in range(MAX_HALVINGS))
            found = next((each for each in trials if each[1][0] @ each[1][0] < gradient @ gradient), None)
            if found is None:
                break
            move, (gradient, hessian, heights, slopes) = found
        # The function curves at least as its quadratic term does, so this is a lower bound wherever the steps ended.
        least = weight * move @ move - multipliers[active] @ heights[active] - gradient @ gradient / (4 * weight)
        rises = slopes[:, None] * moves
        return move, heights, float(least), rises @ np.linalg.solve(hessian, rises.T)

    def _improved(self, iterate: Iterate, ceiling: Ceiling, margins: Array) -> Iterate | None:
        """A step that raises the value or, once round-off hides that, halves the misses."""
        value, misses = iterate.value(margins), iterate.misses(margins)
        is_near = misses.max() < WIDEST_MARGIN  # a whole step then fails by round-off alone
        try:
            trials = list(islice(self._trials(iterate, iterate.excess(margins)), 3 if is_near else None))
        except (np.linalg.LinAlgError, ValueError, RuntimeError):  # the model is all round-off, or has overflowed
            return None
        for mu in filter(lambda mu: np.isfinite(mu).all(), trials):
            try:
                found = self._at(mu, ceiling)
            except np.linalg.LinAlgError:
                continue
            gain = (found.value(margins) - value) / (abs(value) + self.controllers.cost_scale)
            is_nearer = (found.misses(margins) / margins).max() < (misses / margins).max() / 2
            if gain > ROUND_OFF or (is_nearer and (is_near or gain > -ROUND_OFF)):
                return found
        return None

    def _trials(self, iterate: Iterate, excess: Array) -> Iterator[Array]:
        """The weights after Newton's step in the multipliers, where the dual is concave, and after shorter steps."""
        mu, std, multipliers, unit = iterate.mu, iterate.std, iterate.multipliers, self.controllers.unit
        by_weight = iterate.point.d_variance[:, : len(mu)] / (mu + unit) / (2 * std[:, None])
        # Scaled so, the derivative of κ by μ is near the identity. It is singular where a signal vanishes.
        shares = np.eye(len(mu)) + mu[:, None] * by_weight / std
        by_multiplier = by_weight / (2 * std) @ np.linalg.pinv(shares, rtol=1e-14)
        step = _model_maximum(multipliers, excess, by_multiplier - iterate.stiffness) - multipliers
        # From where a signal has all but vanished the way back is slow, so it narrows by steps.
        change, floors = by_multiplier @ step, np.maximum(np.sqrt(self.floors + self.narrowest**2), std / NARROWING)
        if not iterate.stiffness.any():
            d_multipliers = 2 * (np.diag(std) + mu[:, None] * by_weight)
            slope = d_multipliers.T @ _secular(std, std - excess, self.floors)
            bold = _model_maximum(mu, slope, d_multipliers.T @ by_weight)
            if (bold < (mu + unit) * LONGEST_STEP).all():
                yield bold
        longest = 1 / max(float(np.max(step / (multipliers + self._unit_multipliers))) / LONGEST_STEP, 1.0)
        for share in longest / 2.0 ** np.arange(MAX_HALVINGS):
            yield (multipliers + share * step) / (2 * np.maximum(std + share * change, floors))


def _model_maximum(mu: Array, slope: Array, hessian: Array) -> Array:
    """The quadratic model's maximum over μ >= 0, as a least-squares problem in well-scaled variables."""
    scale = 1 / np.sqrt(np.maximum(-np.diag(hessian), 1e-30 * np.abs(hessian).max() + 1e-300))
    values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2 * scale * scale[:, None])
    root = np.sqrt(np.maximum(values, 1e-10))[:, None] * vectors.T
    return scale * scipy.optimize.nnls(root, root @ (mu / scale) + np.linalg.solve(root.T, scale * slope))[0]


def _secular(std: Array, ceiling: Array, floors: Array) -> Array:
    """The excess for which Newton's step is one on 1/√(variance - floor).

    A variance falls to its floor as a sum of a/(μ + b)², so that root is nearly straight, as in a trust region's
    secular equation. Newton's method then takes a third of the steps.
    """
    excess, room = std**2 - ceiling * np.abs(ceiling), ceiling * np.abs(ceiling) - floors
    ratio = 1 + np.divide(excess, room, out=np.zeros(len(room)), where=room > 0).clip(-0.5)
    return excess * ratio / (np.sqrt(ratio) + 1) / std
