"""The true risk of a loop's signal under any noise: its mean plus Σₖ cₖ·dₖ, where cₖ = q'(A - BK)ᵏE and w = Ed."""

import math
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.normals import standard_normal
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.noise import Noise

from .characteristic import characteristic
from .inversion import Integral, Sum, beyond, most_terms
from .stationary import ClosedLoop

REACH = 4096.0  # of the integral's t: it resolves a thousandth of a standard deviation
LEAST_TOLERANCE = 1e-14  # round-off allows no less
LEFT_OUT = 0.1  # times the tolerance: the share of the variance that may be taken for a Gaussian's
MAX_TERMS, MAX_RESPONSE = 2**17, 2**23  # the steps of a response, and its numbers
# A simulation takes about a second. It leaves to a Gaussian what could not show in so few samples.
DRAWS, MIN_SAMPLES, MAX_SAMPLES, BLOCK, SIMULATED_SHARE = 2**25, 2**12, 2**22, 2**20, 1e-20
ROUND_OFF = 1e-13  # of the variance: a smaller Gaussian part is none
TOUCHING = 1e-9  # standard deviations from a limit, within which a value counts as on it, and so as a crossing
ERRORS = 3  # standard errors in a simulation's bound


@dataclass(frozen=True)
class Chance:
    """A risk with a bound on its error, which is three standard errors if it `is_simulated`."""

    value: float
    error: float
    is_simulated: bool = False


class Tail:
    """The chance that a signal `row`·s, plus Gaussian noise, is not between two limits.

    The limits are distances from its mean, and `variance`, which is positive, is its whole variance.
    The response is followed for at most so many `steps`.
    """

    def __init__(
        self,
        noise: Noise,
        loop: ClosedLoop,
        row: Array,
        variance: float,
        limits: tuple[float, float],
        tolerance: float,
        steps: int = MAX_TERMS,
    ) -> None:
        self.noise, self.law, self.loop, self.std = noise, characteristic(noise), loop, math.sqrt(variance)
        self.lower, self.upper = (limit / self.std for limit in limits)
        self.tolerance = max(tolerance, LEAST_TOLERANCE)
        self.response, self.powers = (row / self.std)[None], [loop.closed]
        self.steps = steps
        self._follow(LEFT_OUT * self.tolerance / 2)

    def _follow(self, left_out: float) -> None:
        """Double the response until no more than that share of the variance comes later."""
        while (later := self._later_variance()) > left_out:
            if len(self.response) >= self.steps or self.response.size >= MAX_RESPONSE:
                break
            self.response = np.vstack([self.response, self.response @ self.powers[-1]])
            self.powers.append(self.powers[-1] @ self.powers[-1])
        self.later = max(later, 0.0)
        self.c = self.response[:, : len(self.noise.matrix)] @ self.noise.matrix
        self.variances = np.maximum(np.sum(self.c @ self.noise.covariance * self.c, axis=1), 0.0)
        self.order = np.argsort(-self.variances, kind="stable")

    def chance(self, digits: float, delta: float) -> Chance:
        """By the integral if it is right to that share of the risk or of delta, or else by the way that errs less."""
        found = None
        if self.law is not None:
            integral = self.integral(REACH)
            found = Chance(integral.chance, integral.error)
            if found.error <= digits * max(found.value, delta):
                return found
        simulated = self._simulated()
        return simulated if found is None or simulated.error < found.error else found

    def integral(self, reach: float) -> Integral:
        assert self.law is not None
        kept = self._largest(LEFT_OUT * self.tolerance / 2, most_terms(self.law))
        terms = Sum(self.law, self.c[kept], self.variances[kept], self._left_out(len(kept)))
        return beyond(terms, self.lower, self.upper, self.tolerance, reach)

    def slopes(self, integral: Integral, of_input: Array) -> tuple[float, float, Array]:
        """The derivatives by the mean, by the variance, and by K through the law's shape alone.

        `of_input` is the signal's weight on the input, through which K enters its `row`.
        """
        by_mean, by_variance, by_terms = integral.slopes()
        by_terms -= 2 * by_variance * integral.of.c @ self.noise.covariance  # the Gaussian gives up what a term gains
        adjoint = np.zeros(self.response.shape)
        adjoint[self.order[: len(by_terms)], : len(self.noise.matrix)] = by_terms @ self.noise.matrix.T
        for doublings, power in enumerate(self.powers[:-1]):  # each row takes in all later ones
            adjoint[: -(2**doublings)] += adjoint[2**doublings :] @ power.T
        by_gain = -(self.response[:-1] @ self.loop.plant.B).T @ adjoint[1:] - np.outer(of_input / self.std, adjoint[0])
        return by_mean / self.std, by_variance / self.std**2, by_gain

    def _later_variance(self) -> float:
        row = self.response[0] @ self.powers[-1]
        return float(row @ self.loop.S @ row)

    def _largest(self, left_out: float, most: int) -> Array:
        """The indices of the terms that leave out no more than that variance."""
        count = np.count_nonzero(np.cumsum(self.variances[self.order[::-1]]) > left_out)
        return self.order[: min(max(count, 1), most)]

    def _simulated(self) -> Chance:
        """From independent, seeded draws of the sum. What a Gaussian in the place of late terms changes is an error."""
        self._follow(SIMULATED_SHARE)
        size, rng = len(self.noise.mean), np.random.default_rng(0)
        kept = self._largest(SIMULATED_SHARE, max(DRAWS // (MIN_SAMPLES * size), 1))
        left_out = self._left_out(len(kept))
        gaussian = 1 - self.variances[kept].sum() - left_out
        block = min(max(BLOCK // (len(kept) * size), 1), MAX_SAMPLES)
        samples = block * math.ceil(min(DRAWS // (len(kept) * size), MAX_SAMPLES) / block)
        crossings = np.zeros(2)
        for _ in range(samples // block):
            d = self.noise.draw(rng, block * len(kept)) - self.noise.mean[:, None]
            X, (own, stand_in) = self.c[kept].T.ravel() @ d.reshape(-1, block), standard_normal(rng, 2, block)
            X += math.sqrt(gaussian if gaussian > ROUND_OFF else 0.0) * own
            both = np.array([X + math.sqrt(left_out) * stand_in, X])
            crossings += np.sum((both >= self.upper - TOUCHING) | (both <= self.lower + TOUCHING), axis=1)
        scatter = ERRORS * (math.sqrt(crossings[0] * (1 - crossings[0] / samples) + 1) + 1)
        return Chance(crossings[0] / samples, (scatter + np.ptp(crossings)) / samples, True)

    def _left_out(self, kept: int) -> float:
        return self.later + float(self.variances[self.order[kept:]].sum())


def signal_tail(
    noise: Noise, loop: ClosedLoop, i: int, mean: float, tolerance: float, steps: int = MAX_TERMS
) -> Tail | None:
    """The tail of constraint i's signal about that mean, or None if it is not linear or does not vary."""
    signals = loop.signals
    if not (signals.linear[i] and 1e-200 < loop.variance[i] < math.inf):
        return None
    limits = signals.lower[i] - mean, signals.upper[i] - mean
    return Tail(noise, loop, signals.q[i] - signals.r[i] @ loop.K, loop.variance[i], limits, tolerance, steps)
