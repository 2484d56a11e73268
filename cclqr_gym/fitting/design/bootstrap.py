"""A controller's risk on each of the plants that a log leaves plausible for one model.

A draw counts violations, with its own weights on the blocks, in a replay of the recorded noise. The replay keeps the
noise's shape and order and the input limits; the draw's coefficients move the signal's mean and scale its variance.
"""

import math

import numpy as np
import scipy

from cclqr_gym.certification.evaluation import time_constant
from cclqr_gym.core.validation import Array
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .draws import Draws
from .loop import Loop

# This many draws lie beyond the bound, so that it is steady, within limits on the work.
TAIL_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 25, 500, 25_000
# A loop of more states than this gets fewer draws, for the same work, but always this many beyond the bound.
LARGE_LOOP, FEWEST_TAIL_DRAWS = 60, 8
# The noise's autocorrelation is taken from this many rows, which is ample, and summed until it is this small.
CORRELATION_ROWS, FADED = 50_000, 0.05
# With fewer separate violations than this to expect in the log, counting them does not show the tail.
ENOUGH_VIOLATIONS = 15
# A load that wanders is fitted as a mode just short of 1, which some draws put just beyond. In a plant that may
# drift, a mode is taken for such a drift if it grows e-fold in no less than this share of the log and this many
# steps, and if no more than this share of the draws have one.
DRIFT_SHARE, DRIFT_STEPS, MOST_DRIFTING = 0.05, 100, 0.2
# A mode that rings for 70 steps can go unseen at up to about five standard errors. By the small-gain theorem, it may
# destabilise a loop whose inputs change by more than the log's did, times the root of its rows, over this.
UNSEEN_RESONANCE = 40


class BootstrapPlants:
    """Draws of one model of the fitted `problem`, enough for an upper bound on each risk at a joint `confidence`.

    The plant `may_drift` if it is known to need no feedback to stay stable. It `may_ring` if it has hidden states.
    """

    def __init__(
        self,
        problem: Problem,
        outline: Problem,
        model: Model,
        confidence: float,
        seed: int,
        may_drift: bool = False,
        may_ring: bool = False,
    ) -> None:
        self.outline, self.model, self.may_drift = outline, model, may_drift
        self.greatest_pace = math.sqrt(len(model.rows)) / UNSEEN_RESONANCE if may_ring else math.inf
        self.level = 1 - (1 - confidence) / len(problem.constraints)  # Bonferroni's split
        correlation_time = max(time_constant(problem), _correlation_time(model.noise))
        self.unseen_tail = problem.deltas * len(model.rows) / correlation_time < ENOUGH_VIOLATIONS
        states = len(model.state_space.step) + problem.n
        wanted = max(TAIL_DRAWS / (1 - self.level), FEWEST_DRAWS) * min(LARGE_LOOP / states, 1) ** 3
        count = int(min(max(wanted, FEWEST_TAIL_DRAWS / (1 - max(self.level, 0.95))), MOST_DRAWS))
        draws = Draws(model, self.level, count, seed)
        (self.edges, self.weights), self.coefficients = draws.long_blocks(correlation_time), draws.coefficients
        # The disturbances' mean is as uncertain as the rest.
        self.coefficients[:, :, -1] += self.weights @ np.add.reduceat(model.noise - model.residuals, self.edges[:-1])


class BootstrapRisks:
    """The risks of one controller over the draws. Signals are measured from the set point.

    The draws in which a drift never settles are left out, and `drifting` is their share. Every signal is widened
    by exp(`optimism`).
    """

    def __init__(self, plants: BootstrapPlants, controller: Controller, optimism: Array | float = 0.0) -> None:
        self.plants, self.loop = plants, Loop(plants.outline, plants.model, controller)
        self.replay = self.loop.replay()
        fitted, drawn = self.loop.moments(plants.model.coefficients[None])[0], self.loop.moments(plants.coefficients)
        stable = np.isfinite(drawn.sum(axis=(1, 2)))
        kept = ~self._drifts(stable)
        self.drifting, self.weights = float(1 - kept.mean()), plants.weights[kept]
        self.stable = stable[kept] & np.isfinite(fitted).all() & np.isfinite(self.replay.signals).all()
        fitted, drawn, signal = np.nan_to_num(fitted), np.nan_to_num(drawn[kept]), np.nan_to_num(self.replay.signals)
        centre = signal.mean(axis=0)
        self.size = np.maximum(np.maximum(signal.std(axis=0), fitted[1]), 1e-12 * (1 + np.abs(centre)))
        self.blocks = [np.asfortranarray(np.sort(b, axis=0)) for b in np.split(signal - centre, plants.edges[1:-1])]
        self.replay_mean = self.weights @ [block.sum(axis=0) for block in self.blocks]
        square = self.weights @ [(block**2).sum(axis=0) for block in self.blocks]
        self.mean = centre + drawn[:, 0] - fitted[0]
        least = 1e-9 * self.size
        replay_std = np.maximum(np.sqrt(np.maximum(square - self.replay_mean**2, 0)), least)
        refitted = np.log(np.maximum(drawn[:, 1], least) / np.maximum(fitted[1], least))
        reweighted = np.log(replay_std / np.maximum(signal.std(axis=0), least))
        self.stretch = np.exp(_counted_once(refitted, reweighted, self.stable) - reweighted + optimism)
        # A replay that is short beside the loop's correlation time understates the variance.
        self.std = np.maximum(np.maximum(self.stretch * replay_std, np.exp(optimism) * drawn[:, 1]), least)

    def _drifts(self, stable: Array) -> Array:
        """Which of the draws are unstable only by a drift."""
        plants, found = self.plants, np.zeros(len(stable), dtype=bool)
        if plants.may_drift and 0 < 1 - stable.mean() <= MOST_DRIFTING:
            poles = np.array([np.linalg.eigvals(self.loop.closed_under(each)) for each in plants.coefficients[~stable]])
            is_slow = np.abs(poles - 1) * max(DRIFT_SHARE * len(plants.model.rows), DRIFT_STEPS) < 1
            found[~stable] = ((np.abs(poles) < 1) | is_slow).all(axis=1)
        return found

    def of(self, i: int, widening: float = 0.0) -> Array:
        """Constraint i's risk in each draw, were its limits further out by `widening`."""
        signals, weights = self.loop.signals, self.weights
        limits = np.array([[signals.lower[i] - widening], [signals.upper[i] + widening]])
        distance = limits - self.mean[:, i]
        low, high = distance / self.stretch[:, i] + self.replay_mean[:, i]
        counts = np.zeros(weights.shape[::-1])
        if math.isfinite(high[0]):
            counts += [len(block) - block[:, i].searchsorted(high) for block in self.blocks]
        if math.isfinite(low[0]):
            counts += [block[:, i].searchsorted(low, "right") for block in self.blocks]
        risk = np.einsum("db,bd->d", weights, counts)
        if self.plants.unseen_tail[i]:
            below, above = distance / self.std[:, i]
            risk = np.maximum(risk, scipy.special.ndtr(below) + scipy.special.ndtr(-above))
        return np.where(self.stable, np.minimum(risk, 1.0), 1.0)

    def bound(self, i: int, widening: float = 0.0) -> float:
        """The upper confidence bound on constraint i's risk."""
        return float(np.quantile(self.of(i, widening), self.plants.level, method="higher"))


def _counted_once(one: Array, other: Array, stable: Array) -> Array:
    """The sum of two errors over the draws, scaled so that the part which they share is in its variance only once.

    A block whose noise happens to persist widens the signal both through the refit and through its weight.
    """
    if stable.sum() < 2:
        return one + other
    a, b = (each[stable] - each[stable].mean(axis=0) for each in (one, other))
    apart, shared = (a**2 + b**2).mean(axis=0) + 1e-300, np.maximum((a * b).mean(axis=0), 0)
    return (one + other) * np.sqrt((apart - shared) / (apart + 2 * shared))


def _correlation_time(noise: Array) -> float:
    """The steps over which the noise stays alike: its autocorrelation, summed until that first fades."""
    head = noise[:CORRELATION_ROWS] - noise[:CORRELATION_ROWS].mean(axis=0)
    sums = np.fft.irfft(np.abs(np.fft.rfft(head, 2 * len(head), axis=0)) ** 2, axis=0)[: len(head) // 2]
    correlation = sums[1:] / np.maximum(sums[0], 1e-300)
    return float(1 + 2 * (correlation * np.cumprod(correlation > FADED, axis=0)).sum(axis=0).max())
