"""The one test of a delta: a frozen controller runs on fresh steps, until its verdict is clear."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym.core.api import public
from cclqr_gym.core.validation import Array

from .budget import COCHRAN, Significance
from .draws import fresh_episodes
from .estimate import DIVERGED, Estimate
from .experiment import Experiment

EPISODES_DIFFER = (
    "the simulator's episodes differ from one another, as if a reset drew a load or a parameter, and over many of them "
    "the risk may be above delta. Give more steps and, if it does not, let it truncate, so that "
    "the learner meets many draws"
)
EPISODE_LOOKS, EPISODE_GROWTH = 3, 4  # longer episodes may prove alike, or else narrow their own bound
ALIKE = 10  # the factor by which the rarity of one kind of disturbance can differ between two runs that met it
NOT_MET_AGAIN = (
    "there is a large disturbance so rare that the test did not meet it. To tell, a test needs up to {:,.0f} steps, "
    "and twice that as its budget"
)
HOPELESS = 1e-3  # the chance, at a look, of giving up on a controller that is just within delta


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


def unknown_verdict(delta: Array, reason: str) -> Verdict:
    """That of a test which is not worth running."""
    return Verdict(False, delta, np.full(len(delta), np.nan), np.ones(len(delta)), 0, reason)


def void_verdict(found: Estimate, delta: Array, reason: str) -> Verdict:
    """The figures of steps that bound nothing."""
    if found.diverged:
        return unknown_verdict(delta + np.zeros(len(found.shares)), reason)
    return Verdict(False, delta + 0 * found.risk, found.risk, np.ones_like(found.risk), found.steps, reason, found.cost)


def verdict_of(found: Estimate, delta: Array, significance: float) -> Verdict:
    """The bounds that an estimate gives, with that chance that any is wrong."""
    if reason := found.why_unknown():
        return void_verdict(found, delta, reason)
    bound = found.risk_intervals(significance / len(found.risk))[:, 1]
    return Verdict(bool((bound <= delta).all()), delta + 0 * bound, found.risk, bound, found.steps, "", found.cost)


def sequential_test(experiment: Experiment, policy: Any, steps: float, significance: float) -> tuple[Verdict, Estimate]:
    """Look at a run each time that its length has doubled, up to that many steps.

    The looks share the `significance`, so it holds whichever ends the test. Where learning met a rare disturbance,
    the test passes only once it has met one too, or is so long that it would have met many.
    """
    delta, account, first, rarity = (
        experiment.delta,
        Significance(significance),
        experiment.shortest_test,
        experiment.rarity,
    )
    steps = max(steps, first, min(enough := COCHRAN * rarity, experiment.budget.most / 2))
    looks = [account.draw() for _ in range(1 + int(math.log2(steps / first)))]
    run = experiment.estimates(policy, steps / 2 ** (len(looks) - 1))
    with experiment.watching(first < enough) as residuals:
        for look in reversed(looks):
            verdict = verdict_of(found := next(run), delta, look)
            if verdict.met and found.steps < enough and residuals.rarity < rarity / ALIKE:
                verdict = void_verdict(found, delta, NOT_MET_AGAIN.format(enough))
            is_hopeless = found.has_failed or found.cut_short or (found.risk_intervals(HOPELESS)[:, 0] > delta).any()
            if verdict.met or is_hopeless:
                break
    return _across_episodes(verdict, experiment, policy, significance) if verdict.met else verdict, found


def _across_episodes(verdict: Verdict, experiment: Experiment, policy: Any, significance: float) -> Verdict:
    """A verdict from a few long runs stands if fresh episodes are alike. Otherwise those must keep delta too.

    The long runs' bound then holds nothing, and so these looks have its significance.
    """
    steps, most = verdict.steps / EPISODE_GROWTH, experiment.budget.most
    settling = experiment.burn_in, experiment.correlation_time
    for look in range(EPISODE_LOOKS):
        episodes = fresh_episodes(experiment.sampler, policy, steps, *settling, most)
        if episodes is None and look:  # they were seen to differ, and nothing has shown otherwise
            break
        if episodes is None or not episodes.differ:
            return verdict
        if (found := episodes.estimate) is None:
            return replace(verdict, met=False, upper_bound=np.ones_like(verdict.risk), reason=DIVERGED)
        theirs = verdict_of(found, verdict.delta, significance / EPISODE_LOOKS)
        if theirs.met:
            return replace(theirs, upper_bound=np.maximum(theirs.upper_bound, verdict.upper_bound))
        if (steps := EPISODE_GROWTH * found.steps) > most:
            break
    return replace(theirs, upper_bound=np.ones_like(theirs.risk), reason=EPISODES_DIFFER)
