"""A lower bound on cost + lam·risk under Gaussian noise, by branch and bound over the signals' standard deviations.

That sum is not convex, and has several minima. But the cost lies above every `Cut`. And for any multiplier w on a
limit's distance d from the mean, its penalty lam·Φ(-d/s) is at least the least of lam·Φ(-z) + w·s·z over z, less w·d.
With one cut and one multiplier for each limit, the least over the steady state has a closed form. It is concave in the
standard deviations s, so over a box it is least at a corner.
"""

import itertools
import math

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.progress import report

from .dual import Ceiling, Dual
from .point import Point

# The work grows as a power of the number of penalised limits. These end it within seconds on a small plant.
MAX_PENALISED, MAX_BOXES, MAX_CUTS = 6, 50_000, 300
NEWTON_STEPS, STEP_SIZES = 30, 0.5 ** np.arange(-2, 34, 2)


class _Penalties:
    """The least of the steady state's cost plus lam·risk, for rows of the penalised signals' standard deviations.

    Each finite limit is a tail. In a controller that costs no more than LQR plus `room`, no tail has a z below `least`.
    """

    def __init__(self, dual: Dual, lam: Array, room: float) -> None:
        loop, penalised, self.weight = dual.lqr.loop, np.flatnonzero(lam), dual.controllers.cost_scale
        distances = np.array([loop.signals.upper - loop.mean, loop.mean - loop.signals.lower])[:, penalised]
        side, self.signal = np.nonzero(np.isfinite(distances))
        self.distance = distances[side, self.signal]
        self.moves = (2 * side - 1)[:, None] * dual.moves[penalised[self.signal]]
        self.log_lam = np.log(lam[penalised[self.signal]])
        self.least = -scipy.special.ndtri_exp(math.log(room) - self.log_lam)
        farthest = self.distance + np.linalg.norm(self.moves, axis=1) * math.sqrt(room / self.weight)
        self.widest = np.array([(farthest / self.least)[self.signal == i].min() for i in range(len(penalised))])

    def best_moves(self, std: Array, start: Array, tolerance: float) -> Array:
        """By Newton's method on each row. Any moves give a true bound, and the best give the highest."""
        move, inverse, rows = start.copy(), 1 / std[:, self.signal], np.arange(len(std))
        for _ in range(NEWTON_STEPS if move.size else 0):
            z = self._z(move[rows], inverse[rows])
            touch, _, slope = self._tangents(z)
            gradient = 2 * self.weight * move[rows] - slope * inverse[rows] @ self.moves
            is_open = np.sum(gradient**2, axis=1) > 4 * self.weight * tolerance
            if not len(rows := rows[is_open]):
                break
            bend = (slope * touch * (z >= touch))[is_open] * inverse[rows] ** 2
            hessian = 2 * self.weight * np.eye(move.shape[1]) + self.moves.T * bend[:, None] @ self.moves
            step = np.linalg.pinv(hessian, hermitian=True) @ gradient[is_open, :, None]
            trials = move[rows] - STEP_SIZES[:, None, None] * step[..., 0]
            touch, height, slope = self._tangents(z := self._z(trials, inverse[rows]))
            totals = self.weight * np.sum(trials**2, axis=2) + np.sum(height + slope * (touch - z), axis=2)
            move[rows] = trials[totals.argmin(axis=0), np.arange(len(rows))]
        return move

    def bound(self, centre: Array, move: Array, std: Array) -> Array:
        """At `std`, which may have further axes in front, by the multipliers that suit the `centre` and the `move`."""
        inverse = 1 / centre[:, self.signal]
        multipliers = self._tangents(self._z(move, inverse))[2] * inverse
        slope = multipliers * std[..., self.signal]
        squares = 2 * (self.log_lam - np.log(np.maximum(slope, 1e-300) * math.sqrt(2 * math.pi)))
        touch, height, _ = self._tangents(np.sqrt(squares.clip(0)))
        of_move = np.sum((multipliers @ self.moves) ** 2, axis=-1) / (4 * self.weight)
        return np.sum(height + slope * touch - multipliers * self.distance, axis=-1) - of_move

    def _z(self, move: Array, inverse: Array) -> Array:
        return (self.distance + move @ self.moves.T) * inverse

    def _tangents(self, z: Array) -> tuple[Array, Array, Array]:
        """Where each touches, and there lam·Φ(-z) and its fall."""
        touch = np.maximum(z, self.least)
        height = np.exp(self.log_lam + scipy.special.log_ndtr(-touch))
        return touch, height, np.exp(self.log_lam - touch**2 / 2) / math.sqrt(2 * math.pi)


class _Search:
    """The cuts so far, and the `best` controller. What has to be ruled out is a value under `target`."""

    def __init__(self, dual: Dual, lam: Array, start: Point, tolerance: float) -> None:
        self._dual, self._lam, self._tolerance, self.best = dual, lam, tolerance, start
        self.cuts = [dual.cut(dual.lqr, 0 * lam)]

    @property
    def target(self) -> float:
        return self._value(self.best) * (1 - self._tolerance)

    def best_cuts(self, std: Array, penalty: Array | float) -> tuple[Array, Array]:
        """For each box, the cut whose sum with the `penalty` is highest at its worst point, and that sum.

        `std` has the penalised signals' standard deviations, as points × boxes × signals.
        """
        sums = np.array([(cut.level - std @ cut.multipliers[self._lam > 0] + penalty).min(axis=0) for cut in self.cuts])
        return sums.argmax(axis=0), sums.max(axis=0)

    def settle(self, std: Array, move: Array, penalty: Array) -> bool:
        """Add cuts, or find better controllers, until no row is under the target. False if that fails."""
        tried = set[int]()
        while len(self.cuts) < MAX_CUTS:
            chosen, values = self.best_cuts(std[None], penalty)
            lack = self.target - values
            if lack[row := int(lack.argmax())] <= 0:
                return True
            if row in tried:
                break
            tried.add(row)
            heights = np.full(len(self._lam), np.inf)
            heights[self._lam > 0] = np.maximum(std[row], 2 * self._dual.narrowest[self._lam > 0])
            enough = self.target - penalty[row] + lack[row] / 100
            found = self._dual.maximise(_level(heights), self.cuts[chosen[row]].mu, enough)[0]
            self.cuts.append(self._dual.cut(found.point, found.mu))
            self.best = min(self.best, self._dual.controllers.for_weights(found.mu, move[row]), key=self._value)
        return False

    def _value(self, point: Point) -> float:
        return point.loop.lagrangian(self._lam)


def branch_and_bound(dual: Dual, lam: Array, start: Point, tolerance: float) -> tuple[Point, float]:
    """A controller at least as good as `start`, and a lower bound on every controller's cost + lam·risk.

    The bound is within that `tolerance` of the controller's value, if that can be shown.
    """
    search, count = _Search(dual, lam, start, tolerance), int(np.count_nonzero(lam))
    bound = search.cuts[0].level
    # Where giving a limit up might pay, its mean may lie beyond it, and the tangents are no bounds there.
    if not (0 < count <= MAX_PENALISED and 0 < search.target - bound < lam[lam > 0].min() / 2):
        return start, bound
    penalties = _Penalties(dual, lam, search.target - bound)
    low, high = np.sqrt(dual.floors[lam > 0])[None], penalties.widest[None]
    if (high <= 0).any() or (low > high).any():  # nothing is as good as the target
        return start, search.target
    move, corners = np.zeros((1, dual.moves.shape[1])), np.array([*itertools.product((False, True), repeat=count)])
    axes = np.eye(count, dtype=bool)[:, None]
    while len(low) <= MAX_BOXES / count:
        report(f"ruling out a better one in {len(low)} regions, where none is under {bound:.7g}")
        centre = (low + high) / 2
        move = penalties.best_moves(centre, move, tolerance * search.target / 100)
        if not search.settle(centre, move, penalties.bound(centre, move, centre)):
            break
        ends = np.where(corners[:, None], high, low)
        values = search.best_cuts(ends, penalties.bound(centre, move, ends))[1]
        if not (is_open := ~(values >= search.target)).any():
            return search.best, search.target
        bound = max(bound, float(values.min()))
        # Each box is split across the side that loses most, under the cut that is highest at its centre.
        sides = np.concatenate([np.where(axes, low, centre), np.where(axes, high, centre)])
        highest = search.best_cuts(centre[None], 0.0)[0]
        multipliers = np.array([cut.multipliers[lam > 0] for cut in search.cuts])[highest]
        at_sides = penalties.bound(centre, move, sides) - np.sum(multipliers * sides, axis=2)
        is_split = axes[at_sides.argmin(axis=0) % count, 0]
        low = np.concatenate([low[is_open], np.where(is_split, centre, low)[is_open]])
        high = np.concatenate([np.where(is_split, centre, high)[is_open], high[is_open]])
        move = np.tile(move[is_open], (2, 1))
    return search.best, bound


def _level(heights: Array) -> Ceiling:
    """Ceilings that do not depend on the means."""
    return lambda means: np.array([heights, 0 * means, 0 * means])
