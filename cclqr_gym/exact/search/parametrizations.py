"""Sets of controllers that contain the optimum, in coordinates where a search is well scaled."""

from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np

from cclqr_gym.core.linalg import is_stable, whitener
from cclqr_gym.core.riccati import gain_and_curvature
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.signals import Signals
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.problem.plant import Plant
from cclqr_gym.problem.reduction import Reduction

from .point import Point

# A weight is exp(coordinate) - 1 times the one that first matters. Beyond this the gain has its limit.
LARGEST_COORDINATE = 22.0
# From no weight to nearly all that weights can do, since cost + lam·risk can have a minimum at either end.
STARTS = (0.0, 0.5, 2.0, 5.0, 10.0)
# Subsets of up to this many constraints are each tried alone, at these weights; more would take too long.
MAX_SUBSET_CONSTRAINTS, PARTIAL_STARTS = 4, (0.5, 4.0)
GUARDED = 2.0  # standard deviations inside a limit, from where a risk is convex in the mean and the variance
# A signal that hardly responds still gets a finite unit: a million times the weight that equals the cost.
MIN_RESPONSE = 1e-6
# A unit step in a gain's coordinates adds about this share, squared, to the cost, and so stays stable.
GAIN_UNIT = 0.1
NEAR = 0.05  # the share by which weights may change for the last gain to lead to the next in two Newton steps


class Parametrization(Protocol):
    bounds: list[tuple[float | None, float | None]]
    starts: list[Array]
    cost_scale: float

    def at(self, coordinates: Array) -> Point:
        """The controller with these coordinates. Raises `LinAlgError` if it is not stable."""

    def partial_starts(self, first: Point, penalised: Array) -> list[Array]:
        """Further starts, each of which guards some of the `penalised` constraints."""


class _WeightedLoop(NamedTuple):
    """The loop without an offset under the weights `mu`, and the derivatives by them of its gain and variances."""

    mu: Array
    loop: ClosedLoop
    d_gain: Array
    d_variance: Array


class RiccatiParametrization:
    """The LQR gains for Q + Σ μ qq' and R + Σ μ rr' with μ >= 0, and any steady state if `affine`.

    The covariance depends on the gain alone and the mean on the steady state alone, and these gains give
    the least cost for each set of variances of the signals. So the optimum is one of them.
    """

    def __init__(self, reduction: Reduction, exploration: Array, affine: bool, detuning: Array | None = None) -> None:
        plant = reduction.plant.detuned(detuning)
        self.plant, self.exploration, self.signals = plant, exploration, Signals(plant)
        self.count = count = len(plant.constraints)
        self._lqr = self._latest = self._weighted_loop(np.zeros(count), plant.lqr_gain, plant.input_curvature)
        loop, response = self._lqr.loop, -np.diag(self._lqr.d_variance)
        variance = np.where(loop.variance > 0, loop.variance, 1.0)
        cost = loop.cost or 1.0
        # The weight that would remove a signal's variance, were the response linear.
        self.unit = variance / np.maximum(response, MIN_RESPONSE * variance**2 / cost)
        self.cost_scale = float(min(cost, (self.unit * variance).max()))
        self.rest: Array | None
        self.directions: Array
        self.rest, self.directions = None, np.zeros((plant.n + plant.m, 0))
        if affine:
            self.rest, self.directions = self._steady_states(reduction.without_integrators)
        free = self.directions.shape[1]
        self.bounds: list[tuple[float | None, float | None]] = [(0.0, LARGEST_COORDINATE)] * count
        self.bounds += [(None, None)] * free
        self.starts = [np.r_[np.full(count, level), np.zeros(free)] for level in STARTS]

    @property
    def is_complete(self) -> bool:
        """Whether round-off has left every direction of the steady state, as a bound over all of them needs."""
        return self.rest is None or self._rank == self.plant.m

    def at(self, coordinates: Array) -> Point:
        return self._point(self._for_weights(self.unit * np.expm1(coordinates[: self.count]), False), coordinates)

    def for_weights(self, mu: Array, move: Array | None = None) -> Point:
        """It starts from the last gain, which is quicker. Its round-off depends on the path, which would upset SQP."""
        move = self.starts[0][self.count :] if move is None else move
        return self._point(self._for_weights(mu, True), np.r_[np.log1p(mu / self.unit), move])

    def _point(self, weighted: _WeightedLoop, coordinates: Array) -> Point:
        plant, q, r, mu, self._latest = self.plant, self.signals.q, self.signals.r, weighted.mu, weighted
        loop, K = weighted.loop, weighted.loop.K
        if self.rest is not None:
            x, u = np.split(self.rest + self.directions @ coordinates[self.count :], [plant.n])
            drift, integrators = np.zeros(plant.n), slice(plant.n - plant.integrators, plant.n)
            drift[integrators] = -plant.A[integrators] @ x  # so that each output is integrated about the chosen mean
            loop = ClosedLoop(plant, self.signals, K, u + K @ x, self.exploration, drift, S=loop.S)
        by_weight = weighted.d_variance * (mu + self.unit)
        by_state = 2 * plant.mean_weight @ loop.steady @ self.directions
        moves = np.hstack([q, r]) @ self.directions
        return Point(
            coordinates.copy(),
            loop,
            through_gain=lambda G: np.r_[
                np.tensordot(weighted.d_gain, G, 2) * (mu + self.unit), np.zeros(len(by_state))
            ],
            d_cost=np.r_[-mu @ by_weight, by_state],
            d_mean=np.hstack([np.zeros_like(by_weight), moves]),
            d_variance=np.hstack([by_weight, np.zeros_like(moves)]),
        )

    def partial_starts(self, first: Point, penalised: Array) -> list[Array]:
        # A risk near 1 is as flat as one near 0, so cost + lam·risk can have a minimum for each set that is given up.
        if penalised.sum() > MAX_SUBSET_CONSTRAINTS:
            return []
        loop, starts = first.loop, []
        above, below = self.signals.distances(loop.mean, loop.variance)
        margin = np.minimum(GUARDED, (above + below) / 2)
        moves = (np.maximum(margin - below, 0) - np.maximum(margin - above, 0)) * np.sqrt(
            np.maximum(loop.variance, 1e-200)
        )
        indices = np.flatnonzero(penalised).tolist()
        for chosen in (list(each) for size in range(len(indices)) for each in combinations(indices, size + 1)):
            shift = np.linalg.lstsq(first.d_mean[chosen, self.count :], moves[chosen])[0]
            if len(chosen) < self.count or shift.any():
                starts += [np.r_[level * np.isin(range(self.count), chosen), shift] for level in PARTIAL_STARTS]
        return starts

    def _for_weights(self, mu: Array, warm: bool) -> _WeightedLoop:
        plant, latest, change = self.plant, self._latest, mu - self._latest.mu
        for known in self._lqr, latest:
            if np.array_equal(mu, known.mu):
                return known
        is_near = warm and (np.abs(change) <= NEAR * (mu + self.unit)).all()
        guess = latest.loop.K + np.tensordot(change, latest.d_gain, 1) if is_near else None
        return self._weighted_loop(mu, *gain_and_curvature(plant.A, plant.B, *latest.loop.weights(1.0, mu), guess))

    def _weighted_loop(self, mu: Array, K: Array, H: Array) -> _WeightedLoop:
        """The Riccati equation gives dK[j] = -H⁻¹ E[j], and so d variance[i] / d μ[j] = 2 tr(E[i]' dK[j] S)."""
        loop = ClosedLoop(self.plant, self.signals, K, np.zeros(self.plant.m), self.exploration)
        E = np.array([loop.curvature_and_error(*loop.weights(0.0, one))[1] for one in np.eye(self.count)])
        d_gain = -np.linalg.solve(H, E)
        return _WeightedLoop(mu, loop, d_gain, 2 * np.einsum("iab,jab->ij", E, d_gain @ loop.S))

    def _steady_states(self, plant: Plant) -> tuple[Array, Array]:
        """The cheapest steady [x; u] of the plant without integrators, and directions that each cost `cost_scale`."""
        K, weight = plant.lqr_gain, plant.mean_weight
        settle = np.linalg.inv(np.eye(plant.n) - plant.A + plant.B @ K)
        x, X = settle @ plant.w_mean, settle @ plant.B
        rest, directions = np.r_[x, -K @ x], np.vstack([X, np.eye(plant.m) - K @ X])
        directions = directions @ whitener(directions.T @ weight @ directions).T
        self._rank = round(np.trace(directions.T @ weight @ directions))
        rest, integrators = rest - directions @ (directions.T @ weight @ rest), [plant.n] * self.plant.integrators
        return np.insert(rest, integrators, 0), np.insert(directions, integrators, 0, axis=0) * np.sqrt(self.cost_scale)


class GainParametrization:
    """Every gain on the outputs Cs, about the first of the stabilising `gains`; any offset if `affine`.

    It serves where the optimum is no LQR gain: under noise with a mean, which the gain of a linear controller moves
    too, under noise that is not Gaussian, and for a controller that may keep no memory. Each start has the `shift`.
    """

    def __init__(
        self, plant: Plant, exploration: Array, gains: list[Array], C: Array, affine: bool, shift: Any = 0.0
    ) -> None:
        self.plant, self.exploration, self.signals = plant, exploration, Signals(plant)
        self.C, self.centre = C, gains[0]
        loop = ClosedLoop(plant, self.signals, self.centre @ C, np.zeros(plant.m), exploration)
        self.cost_scale = loop.cost or 1.0
        H = loop.curvature_and_error(plant.Q, plant.R, plant.N)[0]
        self.left = GAIN_UNIT * np.sqrt(self.cost_scale) * whitener(H).T
        self.right = whitener(C @ (loop.S + np.outer(loop.x, loop.x)) @ C.T)
        moves = loop.steady_by_shift()
        self.shifts = np.sqrt(self.cost_scale) * whitener(moves.T @ plant.mean_weight @ moves).T[:, : affine * plant.m]
        offsets = np.linalg.pinv(self.shifts) @ np.broadcast_to(shift, plant.m)
        self.bounds: list[tuple[float | None, float | None]] = [(None, None)] * (self.centre.size + len(offsets))
        inverses = np.linalg.pinv(self.left), np.linalg.pinv(self.right)
        self.starts = [np.r_[(inverses[0] @ (K - self.centre) @ inverses[1]).ravel(), offsets] for K in gains]

    def at(self, coordinates: Array) -> Point:
        plant, (of_gain, of_shift) = self.plant, np.split(coordinates, [self.centre.size])
        K = (self.centre + self.left @ of_gain.reshape(self.centre.shape) @ self.right) @ self.C
        if not is_stable(plant.A - plant.B @ K):
            raise np.linalg.LinAlgError("the gain does not stabilise")
        loop = ClosedLoop(plant, self.signals, K, self.shifts @ of_shift, self.exploration)
        each, none = np.eye(len(loop.mean)), np.zeros(len(loop.mean))
        moves, signals = loop.steady_by_shift() @ self.shifts, np.hstack([self.signals.q, self.signals.r])

        def slope(of_cost: float, of_mean: Array, of_variance: Array) -> Array:
            by_gain = self._by_gain(loop.gradient(of_cost, of_mean, of_variance))
            return np.r_[by_gain, (2 * of_cost * plant.mean_weight @ loop.steady + of_mean @ signals) @ moves]

        return Point(
            coordinates.copy(),
            loop,
            through_gain=lambda G: np.r_[self._by_gain(G), np.zeros(len(of_shift))],
            d_cost=slope(1.0, none, none),
            d_mean=np.array([slope(0.0, one, none) for one in each]),
            d_variance=np.array([slope(0.0, none, one) for one in each]),
        )

    def partial_starts(self, first: Point, penalised: Array) -> list[Array]:
        return []

    def _by_gain(self, gradient: Array) -> Array:
        return (self.left.T @ gradient @ self.C.T @ self.right.T).ravel()
