"""The chance that X = Σₖ cₖ·dₖ + a Gaussian lies beyond its limits, by Gil-Pelaez's integral and with its error.

X has no mean and unit variance here. With φ its characteristic function, the trapezoid rule on t = jh gives

    P(X > x) = 1/2 - hx/2π + Σⱼ Im(φ(t) exp(-itx))/πj

but for three errors: X may lie over a period 2π/h from x, the sum has an end, and so has the list of terms.
"""

import math
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array

from .characteristic import NORMAL_EXTENT, Characteristic, Complex, points

# φ changes little within this step, so a scan at it sees every return of a lattice's φ. It ends once φ is this short.
SCAN_STEP, SCANNED_ENOUGH = 0.5, 32.0
USUAL_FOURTH_MOMENT = 6.0  # sets the first period, which is lengthened if the tails prove heavier
MAX_PERIODS, MAX_POINTS = 4, 2**17
MAX_WORK = 2**25  # a second or two
CHUNK = 2**17  # values in one array
CUT_SHARE = 0.02  # of the tolerance, for each of the dozen or so times that the sum is shortened
SMOOTH = 1e-6  # the sum itself goes on this much further, so that a change of its length makes no step in the chance
WRAPS = math.pi**2 / 6  # X may lie any number k of periods away, with a chance that falls as 1/k² or faster
SAMPLED_TERMS = 16  # of the smallest, which show how far from a Gaussian the terms that are left out may be
ROUND_OFF = 2e-15


@dataclass(frozen=True)
class Sum:
    """The terms `c`, largest first, with their `variances`. The Gaussian has the rest of the variance.

    `left_out` is the part of that rest which stands in for further terms.
    """

    law: Characteristic
    c: Array
    variances: Array
    left_out: float

    @property
    def gaussian(self) -> float:
        return max(1 - float(self.variances.sum()), 0.0)


@dataclass(frozen=True)
class Integral:
    """A chance with a bound on its error, and the `summands` at t = step, 2·step, ..., which give its derivatives."""

    of: Sum
    chance: float
    error: float
    step: float
    summands: Complex
    sides: int  # the upper limits less the lower ones

    def slopes(self) -> tuple[float, float, Array]:
        """The derivatives by X's mean, by the Gaussian's variance, and by each term at a fixed Gaussian."""
        law, c, t = self.of.law, self.of.c, points(self.step, len(self.summands))
        by_terms = np.zeros(c.shape)
        size = max(CHUNK // len(t), 1)
        for rows in (slice(first, first + size) for first in range(0, len(c), size)):
            values = law.values(c[rows], self.step, len(t))
            others = self.summands / np.where(np.abs(values) > 1e-200, values, np.inf)
            by_terms[rows] = law.slopes(c[rows], self.step, others)
        by_mean = self.sides * self.step / (2 * np.pi) + self.summands.real @ t
        return float(by_mean), float(-self.summands.imag @ t**2 / 2), by_terms


def most_terms(law: Characteristic) -> int:
    """As many as can be afforded on the few hundred points of a nearly Gaussian sum."""
    return max(MAX_WORK // (law.per_term + 256 * law.per_point), SAMPLED_TERMS)


def beyond(X: Sum, lower: float, upper: float, tolerance: float, reach: float) -> Integral:
    """P(X <= lower or X >= upper), to the tolerance if that is affordable and if φ has decayed by t = `reach`."""
    scanned, unscanned = _product(X, SCAN_STEP, round(reach / SCAN_STEP), tolerance, SCANNED_ENOUGH)
    end = SCAN_STEP * len(scanned)
    if end >= reach:  # what lies further out is taken to be as much as in the last octave
        unscanned += _tail_sums(scanned)[len(scanned) // 2]
    else:
        unscanned *= 2
    period = _rounded_up((WRAPS * math.pi**2 / 3 * USUAL_FOURTH_MOMENT / tolerance) ** 0.25 + 2 * math.pi)
    whole = 2 * (X.law.extent(X.c) + NORMAL_EXTENT * math.sqrt(X.gaussian)) + 1  # a period that holds all of X
    for _ in range(MAX_PERIODS):
        period = _rounded_up(whole) if whole <= period else period
        step = 2 * math.pi / period
        phi, uncounted = _product(X, step, min(math.ceil(end / step), MAX_POINTS), SMOOTH * tolerance, 0.0)
        aliased = 0.0 if whole <= period else _aliasing(phi[0].real, period, (lower, upper))
        if aliased <= tolerance or 2 * len(phi) > MAX_POINTS:
            break
        longer = period * (2 * aliased / tolerance) ** (1 / 3)
        period = min(_rounded_up(longer), period * MAX_POINTS / len(phi))
    if math.ceil(end / step) > MAX_POINTS:
        uncounted += _tail_sums(scanned)[int(MAX_POINTS * step / SCAN_STEP)]

    t, summands, constant, sides = points(step, len(phi)), np.zeros(len(phi), complex), 0.0, 0
    for sign, x in ((1, upper), (-1, lower)):
        if abs(x) < math.pi / step:
            summands += sign * phi * np.exp(-1j * t * x) * (step / np.pi) / t
            constant, sides = constant + 0.5 - sign * step * x / (2 * math.pi), sides + sign
        else:
            constant += sign * x < 0
    truncated = unscanned + uncounted
    if truncated > tolerance:
        summands, truncated = _tapered(summands, truncated, X.law.has_density)
    chance = constant + float(summands.imag.sum())
    blur = truncated + ROUND_OFF * math.sqrt(len(X.c))
    error = blur + aliased + _left_out(X, step, summands, tolerance)
    return Integral(X, 0.0 if chance < min(blur, tolerance) else min(chance, 1.0), error, step, summands, sides)


def _product(X: Sum, step: float, count: int, tolerance: float, enough: float) -> tuple[Complex, float]:
    """φ as far as it matters, and a bound on what the rest of the `count` points would have added to the sum.

    No factor exceeds 1, so each one can only shorten the list. A scan stops multiplying at t = `enough`.
    """
    phi: Complex = np.exp(-X.gaussian * points(step, count) ** 2 / 2).astype(complex)
    dropped, done, work = 0.0, 0, 0
    while True:
        sums = _tail_sums(phi)
        length = max(int(np.count_nonzero(sums > CUT_SHARE * tolerance)), 1)
        if work > 2 * MAX_WORK and done < len(X.c):
            length = min(length, max(MAX_WORK // ((len(X.c) - done) * X.law.per_point), 1))
        if length < len(phi):
            phi, dropped = phi[:length], dropped + sums[length]
        if done == len(X.c) or step * length <= enough:
            return phi, dropped
        c = X.c[done : done + max(min(done, CHUNK // length), 1)]
        phi = phi * X.law.values(c, step, length).prod(axis=0)
        done, work = done + len(c), work + len(c) * length * X.law.per_point


def _tail_sums(phi: Complex) -> Array:
    """The most that the points from each one on can add to the chance, for two limits."""
    return np.cumsum((2 * np.abs(phi) / (np.pi * np.arange(1, len(phi) + 1)))[::-1])[::-1]


def _aliasing(first: float, period: float, limits: tuple[float, float]) -> float:
    """A bound on the chance that X lies a period from a limit, or beyond a limit that is too far to be in the sum.

    1 - 2(1 - Re φ(h))/h² is the mean of X² - (2/h)² sin²(hX/2), which bounds far tails as the variance does near ones.
    """
    unseen = max(1 - 2 * (1 - first) * (period / (2 * math.pi)) ** 2, 0.0)
    distances = (max(abs(x), period - abs(x)) for x in limits)
    return WRAPS * sum(unseen / (y * y - (period / math.pi) ** 2) for y in distances)


def _tapered(summands: Complex, error: float, has_density: bool) -> tuple[Complex, float]:
    """Where φ has not decayed, a smooth end blurs X a little, and converges wherever its density is smooth."""
    share = np.arange(1, len(summands) + 1) / len(summands)
    whole, *shorter = (summands * np.exp(-36 * (share / part) ** 8) for part in (1, 0.7, 0.5))
    if has_density:
        return whole, 4 * max(abs(float((whole - each).imag.sum())) for each in shorter)
    return whole, error + float(np.abs(whole - summands).sum())


def _left_out(X: Sum, step: float, summands: Complex, tolerance: float) -> float:
    """The error of taking the last terms for a Gaussian. They are smaller than those that are kept, and nearer one."""
    t = points(step, len(summands))
    differences = X.left_out * t**2  # a bound, since both have that variance
    if np.abs(summands) @ differences > tolerance / 4:
        variances = X.variances[-SAMPLED_TERMS:]
        values = X.law.values(X.c[-SAMPLED_TERMS:], step, len(t))
        seen = np.abs(values - np.exp(-np.outer(variances, t**2 / 2))).sum(axis=0)
        differences = np.minimum(differences, seen * X.left_out / variances.sum())
    return float(np.abs(summands) @ differences)


def _rounded_up(period: float) -> float:
    """To a few values, so that nearby loops share their points and the chance is smooth between them."""
    return 2 ** (math.ceil(4 * math.log2(period)) / 4)
