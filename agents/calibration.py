"""Make delta a promise about the delivered controller: trim it to just inside the limit, then test it afresh."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cclqr_gym.intervals import risk_interval
from cclqr_gym.validation import Array

from .multiplier import unpenalised, violations
from .sampling import Actor, Sampler
from .slopes import CHUNK, Slopes

CONFIDENCE = 0.95
# The controller aims this many standard errors inside delta, so that the test then passes almost always.
MARGIN = 5.5
# Simulation goes on, within its budget, until that margin costs no more than this share of the cost.
MARGIN_COST = 0.001
REPLICAS = 32


@dataclass(frozen=True)
class Verdict:
    """The test of a controller on fresh simulation, without exploration.

    With 95 % confidence every true risk is below its `upper_bound`. `met` says that every bound is within delta.
    """

    met: bool
    delta: Array
    risk: Array
    upper_bound: Array
    steps: int


@dataclass(frozen=True)
class _Measurement:
    cost: float
    shares: Array  # of violations: constraints × replicas
    length: int
    diverged: bool

    @property
    def risk(self) -> Array:
        return self.shares.mean(axis=1)

    @property
    def steps(self) -> int:
        return self.shares.shape[1] * self.length

    def lagrangian(self, lam: Array) -> float:
        return self.cost + float(lam @ self.risk)

    def error(self, steps: float) -> Array:
        """The standard error that a measurement of `steps` steps would have."""
        return self.shares.std(axis=1, ddof=1) * math.sqrt(self.length / steps)


def calibrate(
    sampler: Sampler, actor: Actor, lam: Array, delta: Array, affine: bool, budget: int
) -> tuple[Actor, Verdict]:
    """The trimmed actor and its verdict. No measurement takes more than about `budget` steps."""
    budget = max(budget, 20_000)
    slopes = Slopes(sampler, actor, lam, affine, min(budget / 8, 2e6))
    burn_in = min(math.ceil(10 * slopes.memory), max(budget // sampler.copies, 50))

    def measure(actor: Actor, steps: float) -> _Measurement:
        return _measure(sampler, actor, len(delta), steps, burn_in)

    first = measure(actor, min(budget / 4, 1e6))
    affordable = (MARGIN * lam @ first.error(1) / (MARGIN_COST * abs(first.cost) + 1e-300)) ** 2
    slight = ((MARGIN * first.error(1) / (0.05 * delta)) ** 2).max()  # even a free margin stays a small part of delta
    steps = float(min(budget, max(affordable, slight, 1e6)))
    if not first.diverged:
        actor = _trim(actor, first, lam, delta, steps, slopes, measure)

    found, tail = measure(actor, steps), (1 - CONFIDENCE) / len(first.risk)
    bound = np.array([risk_interval(share, found.length, 2 * slopes.memory, tail)[1] for share in found.shares])
    # A loop slower than the burn-in has not shown its long-run risk, so nothing is claimed for it.
    if found.diverged or burn_in < 4 * slopes.memory:
        bound = np.ones_like(bound)
    return actor, Verdict(bool((bound <= delta).all()), delta + 0 * bound, found.risk, bound, found.steps)


def _trim(
    actor: Actor,
    found: _Measurement,
    lam: Array,
    delta: Array,
    steps: float,
    slopes: Slopes,
    measure: Callable[[Actor, float], _Measurement],
) -> Actor:
    """Newton steps towards a margin inside delta, on ever longer measurements. A step that harms is dropped."""

    def excess(measured: _Measurement) -> Array:
        return measured.risk - np.maximum(delta - MARGIN * measured.error(steps), delta / 2)

    sizes, spare = [steps / 16, steps / 4, steps], 10
    while sizes:
        # Short measurements are repeated while they can still tell that a risk is off.
        off = np.where(lam > 0, np.abs(excess(found)), excess(found)) > 3 * found.error(found.steps)
        size = sizes[0] if (spare := spare - 1) > 0 and off.any() and len(sizes) == 3 else sizes.pop(0)
        change, prices = slopes.correction(excess(found), lam)
        moved = measure(actor.moved(change), size)
        error = found.error(found.steps) + moved.error(moved.steps)
        riskier = (excess(moved) - 2 * error).max() > max(excess(found).max(), 0)
        dearer = moved.lagrangian(prices) - found.lagrangian(prices) > 0.1 * abs(found.lagrangian(prices))
        if moved.diverged or riskier or dearer:
            slopes.reach = min(slopes.reach, slopes.last_length) / 3
        else:
            slopes.learn(prices - lam, moved.risk - found.risk, error)
            actor, found, lam = actor.moved(change), moved, prices
    slopes.reach /= 4  # this last step has no trial of its own
    return actor.moved(slopes.correction(excess(found), lam)[0])


def _measure(sampler: Sampler, actor: Actor, count: int, steps: float, burn_in: int) -> _Measurement:
    """Simulate from a fresh start. With few copies, stretches of time stand in for independent replicas."""
    actor, chunk = actor.quiet(), max(1, CHUNK // sampler.copies)
    sampler.reset()
    blocks = math.ceil(REPLICAS / sampler.copies)
    length = math.ceil(steps / (blocks * sampler.copies))

    def totals(duration: int) -> Array:
        total: Array = np.zeros(1)
        for first in range(0, duration, chunk):
            rollout = sampler.run(actor, min(chunk, duration - first))[0]
            sums = rollout.diverged.sum(axis=0), unpenalised(rollout).sum(axis=0)
            total = total + np.vstack([*sums, violations(rollout, count).sum(axis=1)])
        return total

    early = totals(burn_in)[0].any()
    means = np.hstack([totals(length) for _ in range(blocks)]) / length
    return _Measurement(-float(means[1].mean()), means[2:], length, bool(early or means[0].any()))
