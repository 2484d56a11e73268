"""The optimal controller for a known model, by a search over Riccati equations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .controller import Controller
from .errors import InfeasibleError, InputError
from .exact import Loop, Score, Signals, exploration_covariance, score
from .families import Family, GainFamily, Point, RiccatiFamily
from .problem import Problem, multipliers
from .problem_files import ProblemSource, load_problem
from .validation import Array

# The search stays this many standard deviations inside each limit, so that round-off cannot cross it.
MARGIN = 1e-8
# What an unstable trial point costs, in the search's units. The line search then backs away.
WALL = 1e12


@dataclass(frozen=True)
class Solution:
    """An optimal controller, its `Score`, and each constraint's multiplier (0 where it is slack).

    `local` is set where the search cannot rule out a better controller elsewhere.
    """

    controller: Controller
    score: Score
    lam: Array
    local: bool = False


def solve(
    problem: ProblemSource,
    *,
    lam: ArrayLike | None = None,
    delta: Any = None,
    affine: bool = False,
    exploration: ArrayLike = 0.0,
) -> Solution:
    """The cheapest controller with every risk within its delta or, given `lam`, the minimiser of J + lam·risk.

    Noise is taken to be Gaussian and inputs unlimited. `Solution.score.caveats` says when that matters.

    Args:
        problem: A name, a path or a `Problem`, with linear constraints.
        lam: A fixed multiplier for every constraint, or one for each.
        delta: Replaces the problem's own deltas.
        affine: Allow u = -Kx + offset, which moves the mean away from the limits.
        exploration: The covariance of noise added to the input, as during training.

    Raises:
        InfeasibleError: No controller of this kind meets the deltas. It gives the least reachable risk.
    """
    if lam is not None and delta is not None:
        raise InputError("give lam or delta, not both")
    problem = load_problem(problem).with_delta(delta)
    require_linear(problem, "the Riccati search")
    noise = exploration_covariance(problem, exploration)
    family: Family = RiccatiFamily(problem, noise, affine)
    local = not affine and has_mean(problem)
    if local:
        family = GainFamily(problem, noise, [point.loop.K for _, point in _Search(family).reachable_starts()])
    search = _Search(family)
    if lam is None:
        point, prices = search.constrained(problem, affine)
    else:
        prices = multipliers(lam, len(problem.constraints))
        point = search.penalised(prices)
    K = point.loop.K
    controller = Controller.for_problem(problem, K, problem.linear_offset(K) + point.shift)
    return Solution(controller, score(problem, controller, exploration=noise), prices, local)


def require_linear(problem: Problem, method: str) -> None:
    """Refuse, in the name of a model-based method, constraints that are not linear."""
    for label, linear in zip(problem.labels(), Signals(problem).linear, strict=True):
        if not linear:
            raise InputError(
                f"{method} cannot solve this problem: {label} is not linear. Use train, which can"
            )


def has_mean(problem: Problem) -> bool:
    """Whether the noise has a mean that is more than round-off."""
    return bool(
        (np.abs(problem.noise.w_mean) > 1e-9 * np.sqrt(np.abs(np.diag(problem.noise.w_covariance)))).any()
    )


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


class _Search:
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

    def constrained(self, problem: Problem, affine: bool) -> tuple[Point, Array]:
        """The cheapest member that meets the deltas, and its multipliers."""
        needed = -scipy.special.ndtri(problem.deltas)

        def room(coordinates: Array) -> tuple[Array, Array]:
            if (point := self.at(coordinates)) is None:
                return np.full(len(needed), -WALL), np.zeros((len(needed), len(coordinates)))
            z, by_mean, by_variance = safety(point.loop)
            return z - needed - MARGIN, by_mean[:, None] * point.d_mean + by_variance[
                :, None
            ] * point.d_variance

        def cost(coordinates: Array) -> tuple[float, Array]:
            if (point := self.at(coordinates)) is None:
                return WALL, np.zeros_like(coordinates)
            return point.loop.cost / self.family.cost_scale, point.d_cost / self.family.cost_scale

        first = self.family.starts[0]
        if room(first)[0].min() >= -MARGIN and not cost(first)[1].round(9).any():
            return self.family.at(first), np.zeros(len(needed))
        inside = self._safest(room)
        if room(inside)[0].min() < -MARGIN:
            raise InfeasibleError(_out_of_reach(problem, self.family.at(inside).loop.risk, affine))

        def improved(start: Array) -> Array:
            return _pulled_inside(_minimise(cost, start, self.family.bounds, room), inside, room)

        # Cost and risk both flatten out at large weights, where a search would stall: so start from small ones.
        starts = [_pulled_inside(first, inside, room), *self.family.starts[1:2] * (len(first) > 1)]
        best = min(map(improved, starts), key=lambda coordinates: cost(coordinates)[0])
        for _ in range(5):  # a restart forgets a poor curvature estimate, and ends at once at the optimum
            before, again = cost(best)[0], improved(best)
            if cost(again)[0] > before * (1 - 1e-7):
                break
            best = again
        point, (slack, slopes) = self.family.at(best), room(best)
        # Stationarity: the cost's gradient is a non-negative sum of the binding constraints' gradients.
        prices, binding = np.zeros(len(needed)), slack < 1e-5
        if binding.any():
            prices[binding] = scipy.optimize.nnls(slopes[binding].T, point.d_cost)[0]
        return point, prices * np.sqrt(2 * np.pi) * np.exp(needed**2 / 2)

    def _safest(self, room: Callable[[Array], tuple[Array, Array]]) -> Array:
        """A member with some room at every limit or, if there is none, the one that comes closest."""

        def room_above(extended: Array) -> tuple[Array, Array]:
            slack, slopes = room(extended[:-1])
            return slack - extended[-1], np.column_stack([slopes, -np.ones(len(slack))])

        def floor(extended: Array) -> tuple[float, Array]:
            return -extended[-1], -np.eye(len(extended))[-1]

        tried = []
        for start in self.family.starts:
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


def _out_of_reach(problem: Problem, risk: Array, affine: bool) -> str:
    def percents(values: Array) -> str:
        return ", ".join(f"{100 * value:.4g} %" for value in values)

    kind = "controller with an offset" if affine else "linear gain"
    closest = "the least reachable risk is" if len(risk) == 1 else "the closest reachable risks are"
    remedy = (
        "Raise delta or move the limit" if affine else "Raise delta, or use --affine: an offset can go lower"
    )
    return f"no {kind} meets delta = {percents(problem.deltas)}: {closest} {percents(risk)}. {remedy}"
