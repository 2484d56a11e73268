"""Sequential quadratic programming over a family of controllers."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy

from .exact import Loop
from .families import Family, Point
from .validation import Array

# The search stays this many standard deviations inside each limit, so that round-off cannot cross it.
MARGIN = 1e-8
# What an unstable trial point costs, in the search's units. The line search then backs away.
WALL = 1e12


def safety(loop: Loop) -> tuple[Array, Array, Array]:
    """-Φ⁻¹(risk) of each constraint, and its derivatives by the signal's mean and variance.

    For one limit this is its distance in standard deviations. Unlike the risk, it never flattens out.
    """
    above, below = loop.signals.distances(loop.mean, loop.variance)
    log_risk = np.logaddexp(scipy.special.log_ndtr(-above), scipy.special.log_ndtr(-below))
    nearest = np.minimum(above, below)
    z = np.where(np.abs(nearest) > 30, nearest, -scipy.special.ndtri_exp(np.minimum(log_risk, -1e-300)))
    by_mean, by_variance = loop.signals.slopes(loop.mean, loop.variance, -(z**2) / 2)
    reached = np.sqrt(2 * np.pi) * (loop.variance > 0)
    return z, -by_mean * reached, -by_variance * reached


class Search:
    """Sequential quadratic programming over a family's coordinates."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self._points: dict[bytes, Point | None] = {}

    def at(self, coordinates: Array) -> Point | None:
        key = coordinates.tobytes()
        if key not in self._points:
            if len(self._points) > 16:
                self._points.clear()
            try:
                self._points[key] = self.family.at(coordinates)
            except np.linalg.LinAlgError:
                self._points[key] = None
        return self._points[key]

    def reachable_starts(self) -> list[tuple[Array, Point]]:
        return [(start, point) for start in self.family.starts if (point := self.at(start))]

    def penalised(self, lam: Array) -> Point:
        """The minimiser of J + lam·risk. It can have several local minima, so every start is tried."""

        def lagrangian(coordinates: Array) -> tuple[float, Array]:
            if (point := self.at(coordinates)) is None:
                return WALL, np.zeros_like(coordinates)
            loop = point.loop
            by_mean, by_variance = loop.signals.slopes(loop.mean, loop.variance)
            slope = point.d_cost + (lam * by_mean) @ point.d_mean + (lam * by_variance) @ point.d_variance
            return (loop.cost + lam @ loop.risk) / self.family.cost_scale, slope / self.family.cost_scale

        found = [_minimise(lagrangian, start, self.family.bounds) for start, _ in self.reachable_starts()]
        return self.family.at(min(found, key=lambda coordinates: lagrangian(coordinates)[0]))

    def constrained(self, deltas: Array, guess: Array | None) -> tuple[Point, Array, bool]:
        """The cheapest member within the deltas, its multipliers, and whether it is shown to be stationary.

        If no member is within the deltas, it is the one that comes closest.
        """
        needed = -scipy.special.ndtri(deltas)

        def room(coordinates: Array) -> tuple[Array, Array]:
            if (point := self.at(coordinates)) is None:
                return np.full(len(needed), -WALL), np.zeros((len(needed), len(coordinates)))
            z, by_mean, by_variance = safety(point.loop)
            slopes = by_mean[:, None] * point.d_mean + by_variance[:, None] * point.d_variance
            return z - needed - MARGIN, slopes

        def cost(coordinates: Array) -> tuple[float, Array]:
            if (point := self.at(coordinates)) is None:
                return WALL, np.zeros_like(coordinates)
            return point.loop.cost / self.family.cost_scale, point.d_cost / self.family.cost_scale

        def judged(coordinates: Array) -> tuple[Point, Array, bool]:
            # At the optimum, the cost's gradient is a non-negative sum of the binding constraints' gradients.
            point, (slack, slopes) = self.family.at(coordinates), room(coordinates)
            prices, binding = np.zeros(len(needed)), slack < 1e-5
            if binding.any():
                prices[binding] = scipy.optimize.nnls(slopes[binding].T, point.d_cost)[0]
            left = np.linalg.norm(point.d_cost - prices @ slopes)
            stationary = left <= 1e-3 * np.linalg.norm(point.d_cost) + 1e-9 * self.family.cost_scale
            return point, prices * np.sqrt(2 * np.pi) * np.exp(needed**2 / 2), bool(stationary)

        first = self.family.starts[0] if guess is None else guess
        if room(first)[0].min() >= -MARGIN and (found := judged(first))[2]:
            return found
        inside = self._safest(room, first)
        if room(inside)[0].min() < -MARGIN:
            return judged(inside)

        def improved(start: Array) -> Array:
            return _pulled_inside(_minimise(cost, start, self.family.bounds, room), inside, room)

        # Cost and risk both flatten out at large weights, where a search would stall: so start from small ones.
        best = _pulled_inside(first, inside, room)
        for start in (None, None, *self.family.starts[:2], None):
            best = min(best, improved(best if start is None else start), key=lambda c: cost(c)[0])
            if (found := judged(best))[2]:
                break
        return found

    def _safest(self, room: Callable[[Array], tuple[Array, Array]], first: Array) -> Array:
        """A member with some room at every limit or, if there is none, the one that comes closest."""

        def room_above(extended: Array) -> tuple[Array, Array]:
            slack, slopes = room(extended[:-1])
            return slack - extended[-1], np.column_stack([slopes, -np.ones(len(slack))])

        def floor(extended: Array) -> tuple[float, Array]:
            return -extended[-1], -np.eye(len(extended))[-1]

        tried = []
        for start in (first, *self.family.starts[1:]):
            least = min(room(start)[0].min(), 0.01)
            if least > -WALL:
                bounds = [*self.family.bounds, (None, 0.01)]
                tried += [start, _minimise(floor, np.r_[start, least], bounds, room_above)[:-1]]
                if room(tried[-1])[0].min() > 0:
                    return tried[-1]
        return max(tried, key=lambda coordinates: room(coordinates)[0].min())


def _minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    bounds: list[tuple[float | None, float | None]],
    positive: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Array:
    """SLSQP on functions that return a value with its derivative. Callers judge the point it ends at."""
    constraints = []
    if positive is not None:
        constraints = [{"type": "ineq", "fun": lambda c: positive(c)[0], "jac": lambda c: positive(c)[1]}]
    options = {"ftol": 1e-12 * max(1.0, abs(objective(start)[0])), "maxiter": 200}
    trail = [start]

    def stop_when_still(coordinates: Array) -> None:
        # On an ill-conditioned plant round-off exceeds ftol, and SLSQP would search on in the noise.
        trail.append(coordinates.copy())
        if len(trail) > 3 and np.abs(np.diff(trail[-3:], axis=0)).max() < 1e-6:
            raise StopIteration

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return scipy.optimize.minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
            callback=stop_when_still,
        ).x


def _pulled_inside(found: Array, inside: Array, room: Callable[[Array], tuple[Array, Array]]) -> Array:
    """`found`, moved towards a feasible point just far enough to be feasible itself."""
    if room(found)[0].min() >= -MARGIN:
        return found
    outside, enough = -9.0, 0.0  # log10 of the share of the way
    for _ in range(7):
        middle = (outside + enough) / 2
        feasible = room(found + 10**middle * (inside - found))[0].min() >= -MARGIN
        outside, enough = (outside, middle) if feasible else (middle, enough)
    return found + 10**enough * (inside - found)
