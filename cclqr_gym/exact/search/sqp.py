"""Sequential quadratic programming over a parametrization of the controllers."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.progress import report

from .parametrizations import Parametrization
from .point import Point

# The search stays this many standard deviations inside each limit, so that round-off cannot cross it.
MARGIN = 1e-8
# What an unstable trial point costs, in the search's units. The line search then backs away.
UNSTABLE_COST = 1e12
CACHED_POINTS = 16  # SLSQP asks for a point's cost and constraints apart, and soon moves on
BINDING = 1e-5  # a constraint with less slack than this, in standard deviations, gets a multiplier
# A point is stationary if its multipliers leave this share of the cost's gradient, or this little of the cost.
STATIONARY, FLAT = 1e-3, 1e-9
RESTARTS = 3  # SLSQP's estimate of the curvature goes stale on a long way, and a fresh one finishes the job
INTERIOR = 0.01  # standard deviations of slack, which is enough for a feasible start
FTOL, MAX_ITERATIONS = 1e-12, 200  # SLSQP goes on to round-off; it seldom needs fifty iterations
STALLED = 1e-6  # a change of coordinates below which the cost changes by round-off alone
# Bisections of the logarithm of the share of the way to a feasible point: they find it to within 20 %.
LEAST_EXPONENT, BISECTIONS = -9.0, 7


class SQP:
    """Sequential quadratic programming over a parametrization's coordinates."""

    def __init__(self, parametrization: Parametrization) -> None:
        self.parametrization = parametrization
        self._points: dict[bytes, Point | None] = {}
        self._tried = 0

    def at(self, coordinates: Array) -> Point | None:
        key = coordinates.tobytes()
        if key not in self._points:
            if len(self._points) > CACHED_POINTS:
                self._points.clear()
            self._tried += 1
            report(f"a local search has tried {self._tried:,} controllers")
            try:
                self._points[key] = self.parametrization.at(coordinates)
            except np.linalg.LinAlgError:
                self._points[key] = None
        return self._points[key]

    def reachable_starts(self) -> list[tuple[Array, Point]]:
        return [(start, point) for start in self.parametrization.starts if (point := self.at(start))]

    @np.errstate(all="ignore")  # a trial that overflows counts as unstable
    def penalised(self, lam: Array) -> Point:
        """The least of the minima of L = J + lam·risk that the starts lead to."""
        scale, bounds = self.parametrization.cost_scale, self.parametrization.bounds
        starts = self.reachable_starts()
        unit = max(starts[0][1].loop.cost, scale)
        log_lam = np.log(lam)

        def log_lagrangian(coordinates: Array) -> tuple[float, Array]:
            # Under a large lam, L itself spans hundreds of decades and then lies flat. Its logarithm does neither.
            if (point := self.at(coordinates)) is None:
                return UNSTABLE_COST * unit / scale, np.zeros_like(coordinates)
            log_total = point.log_lagrangian(log_lam)
            slope = point.d_cost * np.exp(-log_total) + point.d_risk(log_total - log_lam).sum(axis=0)
            if not np.isfinite(log_total + slope.sum()):
                return UNSTABLE_COST * unit / scale, np.zeros_like(coordinates)
            return (log_total - np.log(unit)) * unit / scale, slope * unit / scale

        def is_stationary(coordinates: Array) -> bool:
            slope, (low, high) = log_lagrangian(coordinates)[1], np.array(bounds, dtype=float).T
            blocked = ((coordinates <= low + STALLED) & (slope > 0)) | ((coordinates >= high - STALLED) & (slope < 0))
            return bool(np.linalg.norm(slope[~blocked]) <= STATIONARY * np.sqrt(unit / scale))

        found = [start for start, _ in starts] + self.parametrization.partial_starts(starts[0][1], lam > 0)
        found = [_minimise(log_lagrangian, start, bounds) for start in found] + found  # a step may go far astray
        best = min(found, key=lambda coordinates: log_lagrangian(coordinates)[0])
        for _ in range(RESTARTS):
            if not is_stationary(best):
                best = min(best, _minimise(log_lagrangian, best, bounds), key=lambda c: log_lagrangian(c)[0])
        return self.parametrization.at(best)

    @np.errstate(all="ignore")
    def constrained(self, deltas: Array, guess: Array | None) -> tuple[Point, Array]:
        """The cheapest controller within the deltas, and its multipliers.

        If no controller is within the deltas, it is the one that comes closest.
        """
        needed = -scipy.special.ndtri(deltas)

        def slack(coordinates: Array) -> tuple[Array, Array]:
            if (point := self.at(coordinates)) is None:
                return np.full(len(needed), -UNSTABLE_COST), np.zeros((len(needed), len(coordinates)))
            z, slopes = point.reliability_index()
            return z - needed - MARGIN, slopes

        def cost(coordinates: Array) -> tuple[float, Array]:
            if (point := self.at(coordinates)) is None:
                return UNSTABLE_COST, np.zeros_like(coordinates)
            return point.loop.cost / self.parametrization.cost_scale, point.d_cost / self.parametrization.cost_scale

        def with_multipliers(coordinates: Array) -> tuple[Point, Array, bool]:
            # At the optimum, the cost's gradient is a non-negative sum of the binding constraints' gradients.
            point, (margins, slopes) = self.parametrization.at(coordinates), slack(coordinates)
            lam, binding = np.zeros(len(needed)), margins < BINDING
            if binding.any():
                lam[binding] = scipy.optimize.nnls(slopes[binding].T, point.d_cost)[0]
            left = np.linalg.norm(point.d_cost - lam @ slopes)
            stationary = left <= STATIONARY * np.linalg.norm(point.d_cost) + FLAT * self.parametrization.cost_scale
            return point, lam * np.sqrt(2 * np.pi) * np.exp(needed**2 / 2), bool(stationary)

        first = self.parametrization.starts[0] if guess is None else guess
        if slack(first)[0].min() >= -MARGIN and (found := with_multipliers(first))[2]:
            return found[:2]
        inside = self._most_feasible(slack, first)
        if slack(inside)[0].min() < -MARGIN:
            return with_multipliers(inside)[:2]

        def improved(start: Array) -> Array:
            return _made_feasible(_minimise(cost, start, self.parametrization.bounds, slack), inside, slack)

        # Cost and risk both flatten out at large weights, where a search would stall: so start from small ones.
        best = _made_feasible(first, inside, slack)
        for start in (None, None, *self.parametrization.starts[:2], None):
            best = min(best, improved(best if start is None else start), key=lambda c: cost(c)[0])
            if (found := with_multipliers(best))[2]:
                break
        return found[:2]

    def _most_feasible(self, slack: Callable[[Array], tuple[Array, Array]], first: Array) -> Array:
        """A controller with some slack at every limit or, if there is none, the one that comes closest."""

        def slack_above(extended: Array) -> tuple[Array, Array]:
            margins, slopes = slack(extended[:-1])
            return margins - extended[-1], np.column_stack([slopes, -np.ones(len(margins))])

        def floor(extended: Array) -> tuple[float, Array]:
            return -extended[-1], -np.eye(len(extended))[-1]

        tried = []
        for start in (first, *self.parametrization.starts[1:]):
            least = min(slack(start)[0].min(), INTERIOR)
            if least > -UNSTABLE_COST:
                bounds = [*self.parametrization.bounds, (None, INTERIOR)]
                tried += [start, _minimise(floor, np.r_[start, least], bounds, slack_above)[:-1]]
                if slack(tried[-1])[0].min() > 0:
                    return tried[-1]
        return max(tried, key=lambda coordinates: slack(coordinates)[0].min())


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
    options = {"ftol": FTOL * max(1.0, abs(objective(start)[0])), "maxiter": MAX_ITERATIONS}
    path = [start]

    def stop_when_stalled(coordinates: Array) -> None:
        # On an ill-conditioned plant round-off exceeds ftol, and SLSQP would search on in the noise.
        path.append(coordinates.copy())
        if len(path) > 3 and np.abs(np.diff(path[-3:], axis=0)).max() < STALLED:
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
            callback=stop_when_stalled,
        ).x


def _made_feasible(found: Array, inside: Array, slack: Callable[[Array], tuple[Array, Array]]) -> Array:
    """`found`, moved towards a feasible point just far enough to be feasible itself."""
    if slack(found)[0].min() >= -MARGIN:
        return found
    outside, enough = LEAST_EXPONENT, 0.0  # log10 of the share of the way
    for _ in range(BISECTIONS):
        middle = (outside + enough) / 2
        feasible = slack(found + 10**middle * (inside - found))[0].min() >= -MARGIN
        outside, enough = (outside, middle) if feasible else (middle, enough)
    return found + 10**enough * (inside - found)
