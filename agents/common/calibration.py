"""Make delta a promise about the delivered controller: trim it to just inside the limit, then test it afresh."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.api import public
from cclqr_gym.core.intervals import risk_interval
from cclqr_gym.core.validation import Array

from .actor import Actor
from .multiplier import unpenalised, violations
from .sampling.base import Sampler
from .sensitivity import CHUNK, RiskSensitivity

CONFIDENCE = 0.95  # the usual level, and the one that the manual promises
# The controller aims this many standard errors inside delta, so that the test then passes almost always.
MARGIN = 5.5
# Simulation goes on, within its budget, until that margin costs no more than this share of the cost.
MARGIN_COST = 0.001
# Even where it is free, the margin stays this small a share of delta.
MARGIN_SHARE = 0.05
# However noisy the measurements, the aim stays above this share of delta: less may be out of reach.
MIN_TARGET = 0.5
# This many independent replicas show their own scatter well enough for Student's t.
REPLICAS = 32
# Fewer steps than this show nothing of a risk.
MIN_BUDGET = 20_000
# A measurement of this many steps takes a moment, and shows how long the later ones must be.
PILOT_STEPS, PILOT_SHARE = 1e6, 1 / 4
# Rough gradients are enough, so they get a small part of the budget.
SENSITIVITY_STEPS, SENSITIVITY_SHARE = 2e6, 1 / 8
# The burn-in, in correlation times. After the lesser, the start's effect on a variance is down to 2 %.
BURN_IN, MIN_BURN_IN = 10, 4
# A burn-in of this many steps is always affordable.
FREE_BURN_IN = 50
# The trim's measurements, as shares of the test's: each halves the error of the one before.
STAGES = 1 / 16, 1 / 4, 1
# The first stage is repeated at most this often, while a risk is this many standard errors off.
MAX_REPEATS, SIGNIFICANT = 10, 3
# A move is dropped if a risk worsens by this many standard errors, or the Lagrangian by this share.
RISKIER, DEARER = 2, 0.1
# The trust radius shrinks by the first after a dropped move, and by the second for the last, untried one.
SHRINK, LAST_SHRINK = 3, 4


@public("cclqr_gym.agents")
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
    budget = max(budget, MIN_BUDGET)
    sensitivity = RiskSensitivity(sampler, actor, lam, affine, min(budget * SENSITIVITY_SHARE, SENSITIVITY_STEPS))
    burn_in = min(math.ceil(BURN_IN * sensitivity.correlation_time), max(budget // sampler.copies, FREE_BURN_IN))

    def measure(actor: Actor, steps: float) -> _Measurement:
        return _measure(sampler, actor, len(delta), steps, burn_in)

    first = measure(actor, min(budget * PILOT_SHARE, PILOT_STEPS))
    for_cheap_margin = (MARGIN * lam @ first.error(1) / (MARGIN_COST * abs(first.cost) + 1e-300)) ** 2
    for_small_margin = ((MARGIN * first.error(1) / (MARGIN_SHARE * delta)) ** 2).max()
    steps = float(min(budget, max(for_cheap_margin, for_small_margin, PILOT_STEPS)))
    if not first.diverged:
        actor = _trim(actor, first, lam, delta, steps, sensitivity, measure)

    found, tail = measure(actor, steps), (1 - CONFIDENCE) / len(first.risk)
    bound = np.array(
        [risk_interval(share, found.length, 2 * sensitivity.correlation_time, tail)[1] for share in found.shares]
    )
    # A loop slower than the burn-in has not shown its long-run risk, so nothing is claimed for it.
    if found.diverged or burn_in < MIN_BURN_IN * sensitivity.correlation_time:
        bound = np.ones_like(bound)
    return actor, Verdict(bool((bound <= delta).all()), delta + 0 * bound, found.risk, bound, found.steps)


def _trim(
    actor: Actor,
    found: _Measurement,
    lam: Array,
    delta: Array,
    steps: float,
    sensitivity: RiskSensitivity,
    measure: Callable[[Actor, float], _Measurement],
) -> Actor:
    """Newton steps towards a margin inside delta, on ever longer measurements. A step that harms is dropped."""

    def excess(measured: _Measurement) -> Array:
        return measured.risk - np.maximum(delta - MARGIN * measured.error(steps), MIN_TARGET * delta)

    sizes, repeats = [steps * share for share in STAGES], MAX_REPEATS
    while sizes:
        # Short measurements are repeated while they can still tell that a risk is off.
        off = np.where(lam > 0, np.abs(excess(found)), excess(found)) > SIGNIFICANT * found.error(found.steps)
        size = sizes[0] if (repeats := repeats - 1) > 0 and off.any() and len(sizes) == len(STAGES) else sizes.pop(0)
        change, new_lam = sensitivity.correction(excess(found), lam)
        moved = measure(actor.moved(change), size)
        error = found.error(found.steps) + moved.error(moved.steps)
        riskier = (excess(moved) - RISKIER * error).max() > max(excess(found).max(), 0)
        dearer = moved.lagrangian(new_lam) - found.lagrangian(new_lam) > DEARER * abs(found.lagrangian(new_lam))
        if moved.diverged or riskier or dearer:
            sensitivity.trust_radius = min(sensitivity.trust_radius, sensitivity.last_length) / SHRINK
        else:
            sensitivity.rescale(new_lam - lam, moved.risk - found.risk, error)
            actor, found, lam = actor.moved(change), moved, new_lam
    sensitivity.trust_radius /= LAST_SHRINK
    return actor.moved(sensitivity.correction(excess(found), lam)[0])


def _measure(sampler: Sampler, actor: Actor, count: int, steps: float, burn_in: int) -> _Measurement:
    """Simulate from a fresh start. With few copies, stretches of time stand in for independent replicas."""
    actor, chunk = actor.deterministic(), max(1, CHUNK // sampler.copies)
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
