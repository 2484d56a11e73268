"""Make delta a promise about the delivered controller: trim it to just inside the limit, then test it afresh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym.core.api import public
from cclqr_gym.core.intervals import risk_interval
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from . import episodes
from .measurement import Measurement, measure
from .pilot import IDENTICAL_RUNS, repetitions
from .sensitivity import RiskSensitivity

DIVERGED = "the loop diverged in the test, or its simulator ended an episode as failed"
EPISODES_DIFFER = (
    "the simulator's episodes differ from one another, as if a reset drew a load or a parameter, and over many of them "
    "the risk may be above delta. Give more steps and, if it does not, let it truncate, so that "
    "the learner meets many draws"
)
EPISODE_LOOKS, EPISODE_GROWTH = 3, 4  # longer episodes may prove alike, or else narrow their own bound
CONFIDENCE = 0.95  # the usual level, and the one that the manual promises
# A controller that fails its test within this share of delta is trimmed and tested once more. That test has only this
# part of the doubt, and so needs a wider margin.
NEAR_MISS, SECOND_DOUBT, SECOND_MARGIN = 0.05, 0.001, 1.5
# The controller aims this many standard errors inside delta, so that the test then passes almost always.
MARGIN = 5.5
# Where that would cost over this share of the cost, the test may exceed its budget, and then the margin gives way.
DEAR_MARGIN, LEAST_MARGIN = 0.008, 4.5
OVERDRAFT, FIXED_WORK = 3e9, 4  # steps times the work of each, which is its states and this: a minute or so in all
# Simulation goes on, within its budget, until that margin costs no more than this share of the cost.
MARGIN_COST = 0.001
# Even where it is free, the margin stays this small a share of delta.
MARGIN_SHARE = 0.05
# However noisy the measurements, the aim stays above this share of delta: less may be out of reach.
MIN_TARGET = 0.5
# Fewer steps than this show nothing of a risk.
MIN_BUDGET = 20_000
# A measurement of this many steps takes a moment, and shows how long the later ones must be.
PILOT_STEPS, PILOT_SHARE = 1e6, 1 / 4
# The burn-in, in correlation times. After it, a start's effect on the mean is under 1 %. The lesser allows for
# the error of a second estimate of that time.
BURN_IN, MIN_BURN_IN = 10, 7
UNMEASURED = 10  # times a run's length: a correlation time beyond this says only that the loop had not settled
# A burn-in may take this multiple of the budget, or these few steps, since without one the test is void.
BURN_IN_SHARE, FREE_BURN_IN = 2.5, 50
# The trim's measurements, as shares of the test's: each halves the error of the one before.
STAGES = 1 / 16, 1 / 4, 1
# The first stage is repeated at most this often, while a risk is this many standard errors off.
MAX_REPEATS, SIGNIFICANT = 10, 3
# A move is dropped if a risk worsens by this many standard errors, or the Lagrangian by this share.
RISKIER, DEARER = 2, 0.1
# The trust radius shrinks by the first after a dropped move, and by the second for the last, untried one.
SHRINK, LAST_SHRINK = 3, 4
GROWTH = 1.5  # it grows to this multiple of a move that was kept


@public("cclqr_gym.agents")
@dataclass(frozen=True)
class Verdict:
    """The test of a controller on fresh simulation, without exploration.

    With 95 % confidence every true risk is below its `upper_bound`. `met` says that every bound is within delta.
    Where the test cannot show the long-run risk, the bounds are 1 and `reason` says why. `cost` is the mean that the
    test measured.
    """

    met: bool
    delta: Array
    risk: Array
    upper_bound: Array
    steps: int
    reason: str = ""
    cost: float | None = None


def calibrate(
    sampler: Sampler,
    actor: Actor,
    sensitivity: RiskSensitivity,
    lam: Array,
    delta: Array,
    budget: int,
    *,
    trim: bool = True,
    overdraw: bool = False,
) -> tuple[Actor, Verdict]:
    """The trimmed actor and its verdict. No measurement counts more than about `budget` steps, unless it may
    `overdraw` that to make a dear margin cheaper.
    """
    if any(repetitions(sampler, actor)):
        return actor, unknown_verdict(delta, IDENTICAL_RUNS)
    budget, correlation_time = max(budget, MIN_BUDGET), sensitivity.correlation_time
    burn_in = _burn_in(correlation_time, budget / sampler.copies)

    def measured(actor: Actor, steps: float) -> Measurement:
        return measure(sampler, actor, len(delta), steps, burn_in)

    def settled(actor: Actor, steps: float) -> Measurement:
        """A measurement, repeated if its loop is slower than was thought, as it can be without exploration."""
        nonlocal burn_in, correlation_time
        if not (found := measured(actor, steps)).diverged:
            correlation_time = max(correlation_time, found.correlation_time())
            longer = _burn_in(correlation_time, budget / sampler.copies)
            if burn_in < MIN_BURN_IN * correlation_time <= longer:
                burn_in = longer
                return measured(actor, steps)
        return found

    test = first = settled(actor, min(budget * PILOT_SHARE, PILOT_STEPS))
    if first.diverged or first.cut_short or burn_in < MIN_BURN_IN * correlation_time:
        return actor, verdict_of(test, delta, burn_in, correlation_time, 1 - CONFIDENCE)
    steps, margin = _length_and_margin(first, lam, delta, budget, len(sampler.prior.target), overdraw)
    untrimmed = actor
    if trim:
        actor, lam = _trim(actor, first, lam, delta, margin, steps, sensitivity, measured)
    test = settled(actor, steps)
    verdict = verdict_of(test, delta, burn_in, correlation_time, 1 - CONFIDENCE - SECOND_DOUBT)
    if trim and verdict.reason and not test.diverged:
        # A loop that has not settled shows too little risk, and so the trim loosens it: perhaps until it is unstable.
        return untrimmed, replace(verdict, risk=first.risk, steps=first.steps, cost=first.cost)
    if verdict.met or verdict.reason or not trim or (test.risk > (1 + NEAR_MISS) * delta).any():
        return actor, across_episodes(verdict, sampler, actor, burn_in, correlation_time, budget)
    sensitivity.trust_radius *= LAST_SHRINK
    second = actor.moved(sensitivity.correction(_excess(test, delta, margin + SECOND_MARGIN, steps), lam)[0])
    test = settled(second, steps)
    its_verdict = verdict_of(test, delta, burn_in, correlation_time, SECOND_DOUBT)
    its_verdict = across_episodes(its_verdict, sampler, second, burn_in, correlation_time, budget)
    return (second, its_verdict) if its_verdict.met else (actor, verdict)


def _length_and_margin(
    pilot: Measurement, lam: Array, delta: Array, budget: int, states: int, overdraw: bool
) -> tuple[float, float]:
    """The steps of the test, and the standard errors by which the controller is to aim inside delta."""
    for_cheap_margin = float(MARGIN * lam @ pilot.error(1) / (MARGIN_COST * abs(pilot.cost) + 1e-300)) ** 2
    for_small_margin = float(((MARGIN * pilot.error(1) / (MARGIN_SHARE * delta)) ** 2).max())
    steps = min(budget, max(for_cheap_margin, for_small_margin, PILOT_STEPS))
    if not overdraw:
        return steps, MARGIN
    for_bearable_margin = for_cheap_margin * (MARGIN_COST / DEAR_MARGIN) ** 2
    steps = max(steps, min(OVERDRAFT / (states + FIXED_WORK), for_bearable_margin))
    return steps, max(MARGIN * math.sqrt(steps / max(for_bearable_margin, steps)), LEAST_MARGIN)


def _burn_in(correlation_time: float, steps_per_copy: float) -> int:
    """The burn-in that a loop needs or, if that cannot be afforded, one after which nothing will be claimed."""
    needed = math.ceil(BURN_IN * correlation_time)
    return (
        needed
        if needed <= max(BURN_IN_SHARE * steps_per_copy, FREE_BURN_IN)
        else max(int(steps_per_copy), FREE_BURN_IN)
    )


def unknown_verdict(delta: Array, reason: str) -> Verdict:
    """That of a test which is not worth running."""
    return Verdict(False, delta, np.full(len(delta), np.nan), np.ones(len(delta)), 0, reason)


def verdict_of(test: Measurement, delta: Array, burn_in: int, correlation_time: float, doubt: float) -> Verdict:
    """The bounds that a measurement gives, with that chance of being wrong."""
    bound, tail = np.ones_like(test.risk), doubt / len(test.risk)
    if not (reason := why_unknown(test, burn_in, correlation_time)):
        bound = np.array([risk_interval(share, test.length, 2 * correlation_time, tail)[1] for share in test.shares])
    return Verdict(bool((bound <= delta).all()), delta + 0 * bound, test.risk, bound, test.steps, reason, test.cost)


def across_episodes(
    verdict: Verdict, sampler: Sampler, actor: Actor, burn_in: int, correlation_time: float, budget: float
) -> Verdict:
    """A verdict from a few long runs stands if fresh episodes are alike. Otherwise those must keep delta too."""
    if not verdict.met:
        return verdict
    steps, count = episodes.SHARE * verdict.steps, len(verdict.delta)
    for look in range(EPISODE_LOOKS):
        found = episodes.fresh_episodes(sampler, actor, count, steps, burn_in, correlation_time, budget)
        if found is None and look:  # they were seen to differ, and nothing has shown otherwise
            break
        if found is None or not found.differ:
            return verdict
        if found.has_failed:
            return replace(verdict, met=False, upper_bound=np.ones(count), reason=DIVERGED)
        tail = (1 - CONFIDENCE) / EPISODE_LOOKS / count
        bound = np.array(
            [risk_interval(shares, found.length, 2 * correlation_time, tail)[1] for shares in found.shares]
        )
        figures: Any = {"risk": found.shares.mean(axis=1), "steps": found.steps, "cost": float(found.costs.mean())}
        if (bound <= verdict.delta).all():
            return replace(verdict, **figures, upper_bound=np.maximum(bound, verdict.upper_bound))
        if (steps := EPISODE_GROWTH * found.steps) > budget:
            break
    return replace(verdict, **figures, met=False, upper_bound=np.ones(count), reason=EPISODES_DIFFER)


def why_unknown(test: Measurement, burn_in: int, correlation_time: float) -> str:
    """Why a test shows nothing of the long-run risk, or nothing if it does."""
    settling = f"the loop needs about {BURN_IN * correlation_time:,.0f} steps to forget its start"
    if correlation_time > UNMEASURED * (burn_in + test.steps / test.last.rewards.shape[1]):
        settling = "the loop needs more steps to forget its start than the test could measure"
    if test.diverged:
        return DIVERGED
    if test.terminated:
        return "episodes terminated in the test, so the loop has no long run"
    if test.cut_short:
        return f"the episodes are too short: {settling}. Raise or remove the time limit"
    if burn_in < MIN_BURN_IN * correlation_time:
        return f"the test was too short: {settling}. Train for more steps, which lengthens it"
    if not test.independent and test.length < MIN_BURN_IN * correlation_time:
        return f"the test was too short to show its own error: {settling}. Train for more steps, or on more copies"
    if test.rising:
        return "violations were still becoming more frequent in the test, so the loop had not settled"
    return ""


def _excess(found: Measurement, delta: Array, margin: float, steps: float) -> Array:
    """How far each risk is above its aim, which is `margin` standard errors of a test of `steps` inside delta."""
    return found.risk - np.maximum(delta - margin * found.error(steps), MIN_TARGET * delta)


def _trim(
    actor: Actor,
    found: Measurement,
    lam: Array,
    delta: Array,
    margin: float,
    steps: float,
    sensitivity: RiskSensitivity,
    measured: Callable[[Actor, float], Measurement],
) -> tuple[Actor, Array]:
    """Newton steps of the actor and its multipliers towards a margin inside delta, on ever longer measurements.

    A step that harms is dropped.
    """

    def excess(result: Measurement) -> Array:
        return _excess(result, delta, margin, steps)

    sizes, repeats = [steps * share for share in STAGES], MAX_REPEATS
    while sizes:
        # Short measurements are repeated while they can still tell that a risk is off.
        off = np.where(lam > 0, np.abs(excess(found)), excess(found)) > SIGNIFICANT * found.error(found.steps)
        size = sizes[0] if (repeats := repeats - 1) > 0 and off.any() and len(sizes) == len(STAGES) else sizes.pop(0)
        change, new_lam = sensitivity.correction(excess(found), lam)
        moved = measured(actor.moved(change), size)
        error = found.error(found.steps) + moved.error(moved.steps)
        riskier = (excess(moved) - RISKIER * error).max() > max(excess(found).max(), 0)
        dearer = moved.lagrangian(new_lam) - found.lagrangian(new_lam) > DEARER * abs(found.lagrangian(new_lam))
        if moved.diverged or riskier or dearer:
            sensitivity.trust_radius = min(sensitivity.trust_radius, sensitivity.last_length) / SHRINK
        else:
            sensitivity.trust_radius = max(sensitivity.trust_radius, GROWTH * sensitivity.last_length)
            sensitivity.rescale(new_lam - lam, moved.risk - found.risk, error)
            actor, found, lam = actor.moved(change), moved, new_lam
    sensitivity.trust_radius /= LAST_SHRINK
    change, lam = sensitivity.correction(excess(found), lam)
    return actor.moved(change), lam
