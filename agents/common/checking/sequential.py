"""A test of a frozen controller that goes on only until its verdict is clear."""

import math

import numpy as np

from cclqr_gym.core.intervals import risk_interval
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .calibration import BURN_IN, CONFIDENCE, MIN_BURN_IN, Verdict, across_episodes, unknown_verdict, verdict_of
from .measurement import REPLICAS, measurements
from .pilot import IDENTICAL_RUNS, Pilot, repetitions

MIN_STEPS = 2000  # fewer show nothing of a risk
LAST_DOUBT = 0.6  # the least share of the doubt for the last look. The others divide the rest
USUAL_ERRORS = 2.0  # standard errors between the measured risk and its bound, at the last look
# The first look and the last, as multiples of the steps that the expected margin would need.
FIRST_LOOK, LAST_LOOK = 1 / 4, 64
HOPELESS = 1e-3  # the chance of giving up early on a controller that is just within delta
LEAST_MARGIN = 1e-3  # of delta


def sequential_verdict(
    sampler: Sampler, actor: Actor, pilot: Pilot, delta: Array, margin: Array, budget: float
) -> Verdict:
    """Look at a run each time that its length has doubled, for no more than about `budget` steps.

    The looks share the doubt, so the confidence holds whichever ends the test. `margin`, by which
    the risks are expected to be inside their deltas, only plans the looks.
    """
    if any(repetitions(sampler, actor)):
        return unknown_verdict(delta, IDENTICAL_RUNS)
    time = pilot.correlation_time
    errors = USUAL_ERRORS / np.maximum(margin, LEAST_MARGIN * delta)
    expected = float((delta * (1 - delta) * time * errors**2).max())
    least = max(MIN_STEPS, math.ceil(MIN_BURN_IN * time + 1) * max(REPLICAS, sampler.copies))
    last = min(budget, LAST_LOOK * max(expected, least))
    looks = 1 + max(int(math.log2(last / max(FIRST_LOOK * expected, least))), 0)
    burn_in = min(pilot.arrival + math.ceil(BURN_IN * time), math.ceil(budget / sampler.copies))
    tests = measurements(sampler, actor, len(delta), last / 2 ** (looks - 1), burn_in)
    earlier = [(1 - LAST_DOUBT) / looks] * (looks - 1)
    for share in (*earlier, 1 - sum(earlier)):
        test = next(tests)
        verdict = verdict_of(test, delta, burn_in, time, (1 - CONFIDENCE) * share)
        low = [risk_interval(each, test.length, 2 * time, HOPELESS)[0] for each in test.shares]
        if verdict.met or (low > delta).any() or test.diverged or test.terminated or test.cut_short:
            break
    return across_episodes(verdict, sampler, actor, burn_in, time, budget)
