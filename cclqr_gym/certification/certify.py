"""Make delta a promise: back a controller off to just inside it, and then test it afresh."""

from functools import partial
from typing import Any

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.rewards import size_of_cost

from .back_off import BackOff
from .budget import RULE_OF_THREE, Significance
from .estimate import MIN_BURN_IN, Estimate
from .experiment import Experiment
from .frontier import Frontier
from .pilot import IDENTICAL_RUNS, repetitions
from .verdict import Verdict, sequential_test, unknown_verdict, void_verdict

# The chances of failing the first test and the second. A second test costs only steps, so the first can aim close.
FAILURES = 0.15, 0.005
# A margin counts as costing at least this share of the cost for each delta's worth, since a flat frontier bends.
MIN_MULTIPLIER = 0.01
MIN_AIM = 0.5  # of delta, however noisy the measurements: less may be out of reach


def certify(
    experiment: Experiment, policy: Any, frontier: Frontier | None, account: Significance
) -> tuple[Any, Verdict]:
    """The policy, backed off along the `frontier` that starts at it if there is one, and its verdict.

    A policy that fails its test is backed off further, and tested once more. Each test draws on the `account`.
    """
    delta = experiment.delta
    if any(repetitions(experiment.sampler, policy)):
        return policy, unknown_verdict(delta, IDENTICAL_RUNS)
    if frontier is None:
        return policy, sequential_test(experiment, policy, experiment.budget.longest, account.draw())[0]
    found = first = experiment.measure(policy, experiment.shortest)
    # A loop that has not settled shows too little risk, so a back-off would loosen it: perhaps until it is unstable.
    if found.has_failed or found.cut_short or found.burn_in < MIN_BURN_IN * found.correlation_time:
        return policy, void_verdict(found, delta, found.why_unknown())
    # That many steps without a violation would not be enough.
    if experiment.budget.longest < (needed := RULE_OF_THREE / delta.min()):
        reason = f"so small a delta needs a test of over {needed:,.0f} steps, which is more than its budget"
        return policy, void_verdict(found, delta, reason)
    back_off, delta, affordable = BackOff(experiment, frontier, found), delta + 0 * found.risk, np.inf
    for failure in FAILURES:
        significance, found = account.draw(), back_off.found
        errors = _margin_in_errors(found, significance, failure)
        relative_lam = np.maximum(back_off.point.lam / size_of_cost(found.stretch), MIN_MULTIPLIER / delta)
        steps = experiment.budget.test_steps(errors * float(relative_lam @ found.standard_error(1, delta)))
        steps = max(min(steps, affordable), experiment.shortest_test)
        point = back_off.towards(partial(_aim, delta, errors, steps), steps)
        verdict, found = sequential_test(experiment, point.policy, steps, significance)
        if verdict.reason and not found.diverged and found.why_unknown():
            return policy, void_verdict(first, delta, verdict.reason)
        if verdict.met or verdict.reason:
            break
        back_off.point, back_off.found, affordable = point, found, max(experiment.left / 2, steps)
    return point.policy, verdict


def _aim(delta: Array, errors: float, steps: float, found: Estimate) -> Array:
    return np.maximum(delta - errors * found.standard_error(steps, delta), MIN_AIM * delta)


def _margin_in_errors(found: Estimate, significance: float, failure: float) -> float:
    """The standard errors of a test by which to aim inside delta, so that it fails with about that chance.

    The bound takes the first part. The second is for the errors of the test and of the back-off, which are alike.
    """
    count, replicas = found.shares.shape
    for_bound = -scipy.special.stdtrit(replicas - 1, Significance(significance).draw() / count)
    return float(for_bound - np.sqrt(2) * scipy.special.ndtri(failure / count))
