"""The runs that a tuning takes on the simulator: how long they are, and what becomes of them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from cclqr_gym import InputError
from cclqr_gym.certification.estimate import Estimate
from cclqr_gym.certification.intervals import skewed_bound
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .design import ModelOptimum, design
from .experience import Experience
from .model import IdentifiedModel
from .progress import MAX_ITERATION, Outlook, Plan, Progress
from .rounds import Rounds
from .tuning import MAX_MULTIPLIER, MIN_RISK, Tuning, density

# Each run of a step is to meet so many clusters of violations, and later steps take this share of the tuning so far.
CLUSTERS, PROBING_GROWTH = 30, 0.2
MAX_PROBING = 0.2  # of the budget, for one step. There is no tuning if even the shortest runs would need more
MIN_RUN = 12  # correlation times that count
WINDOW_TRIAL = 1 / 4  # of an iteration, for each of two windows


def first_tuning(
    sampler: Sampler, rounds: Rounds, estimate: IdentifiedModel, found: ModelOptimum, plan: Plan
) -> Tuning | None:
    """About the design, if the budget allows one. A linear model may take a curve for a hidden state, so its window
    has to prove its worth.
    """
    goal, least, history = plan.goal, plan.least_history, estimate.prior.history
    count = 0 if goal.delta is None else len(found.lam)
    tuning = Tuning.of(estimate, found, count)
    if least is not None and least != history == sampler.prior.history and not rounds.is_linear:
        with suppress(InputError, np.linalg.LinAlgError):
            prior = estimate.prior.unwindowed().windowed(least)
            short = IdentifiedModel(Experience.of(rounds.kept, len(prior.output_target)), prior, goal)
            shorter = Tuning.of(short, design(short), count)
            if _is_affordable(shorter, rounds, plan, sampler.copies):
                steps, padded = WINDOW_TRIAL * min(plan.most, plan.left), prior.lengthened(shorter.weights, history)
                one, other = (_run(sampler, weights, steps, rounds, plan) for weights in (padded, tuning.weights))
                return tuning if tuning.is_worse(one, other, _aim(plan)) else shorter
    return tuning if _is_affordable(tuning, rounds, plan, sampler.copies) else None


def tune(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, list[Rollout]]:
    """Check the last step and, if there are steps enough, measure the slopes and take another."""
    tuning, rounds, aim, first = progress.tuning, progress.rounds, _aim(plan), sampler.taken
    assert tuning is not None and rounds is not None
    challengers = _challengers(sampler, progress)
    count = 1 + len(challengers) + 2 * len(tuning.directions)
    if is_probing := _is_affordable(tuning, rounds, plan, sampler.copies):
        samples = plan.within(_probing_samples(progress, plan, count, sampler.copies))
    else:
        count, samples = 1 + len(challengers), plan.within(plan.most)

    def run(weights: Array) -> Estimate:
        return _run(sampler, weights, samples / count, rounds, plan)

    centre = run(tuning.weights)
    for weights in challengers:
        if tuning.is_worse(centre, other := run(weights), aim):
            tuning, centre = replace(tuning, weights=weights) if tuning.before is None else tuning.taken_back(), other
    if not centre.has_failed:
        tuning = tuning.with_levels(centre)
        if is_probing:
            tuning = tuning.turned(generator(plan.seed)) if tuning.has_probed else tuning
            tuning = _in_units_of(centre, tuning.with_slopes(centre, [run(each) for each in tuning.probes()]), plan)
            tuning = tuning.stepped(aim)
    elif tuning.before is not None:
        tuning = tuning.taken_back()
    tuning, outlook = replace(tuning, steps=tuning.steps + sampler.taken - first), _outlook(tuning, centre, plan)
    if sampler.prior.hidden_state:  # a longer window might save more
        outlook = replace(outlook, improvement=np.inf)
    return replace(progress, tuning=tuning, outlook=outlook), [centre.stretch]


def _run(sampler: Sampler, weights: Array, samples: float, rounds: Rounds, plan: Plan) -> Estimate:
    """From a fresh start, on the iteration's noise. With a lam, the penalty is part of the cost."""
    sampler.restart(plan.seed)
    actor = Actor(weights, np.sqrt(plan.goal.exploration) if plan.goal.exploration.any() else None)
    return Estimate.of_rollout(sampler.collect(actor, samples)[0], rounds.burn_in, plan.goal.delta is None)


def _challengers(sampler: Sampler, progress: Progress) -> list[Array]:
    """What the weights have to beat: those before the last step or, at first, the last that ran and a given start."""
    assert progress.tuning is not None
    if progress.tuning.before is not None:
        return [progress.tuning.before]
    return [] if progress.tuning.steps else progress.earlier(sampler.prior)


def _least_samples(rounds: Rounds, count: int, copies: int) -> float:
    return count * (2 * rounds.burn_in * copies + MIN_RUN * rounds.correlation_time)


def _is_affordable(tuning: Tuning, rounds: Rounds, plan: Plan, copies: int) -> bool:
    least = _least_samples(rounds, 2 + 2 * len(tuning.directions), copies)
    return least <= min(MAX_PROBING * plan.total, plan.left)


def _probing_samples(progress: Progress, plan: Plan, count: int, copies: int) -> float:
    """For `count` runs together. A few disturbances would show neither the slopes nor their errors."""
    rounds, risk = progress.rounds, progress.outlook.risk if plan.goal.delta is None else plan.goal.delta
    assert rounds is not None and progress.tuning is not None
    for_risks = count * CLUSTERS * rounds.correlation_time / max(risk.min(initial=0.5), MIN_RISK)
    wanted = max(for_risks, min(PROBING_GROWTH * progress.tuning.steps, plan.most))
    return max(_least_samples(rounds, count, copies), min(wanted, MAX_PROBING * plan.total, MAX_ITERATION))


def _in_units_of(centre: Estimate, tuning: Tuning, plan: Plan) -> Tuning:
    """With the unit that a run's cost calls for, if that is a cost and not a reward that may hold any constant."""
    costs = centre.stretch.quadratic_costs
    is_cost = plan.goal.delta is not None and costs is not None and np.allclose(costs, -centre.stretch.rewards)
    return tuning.in_units_of(skewed_bound(centre.costs)) if is_cost else tuning


def _aim(plan: Plan) -> Array:
    """The deltas, in deviations."""
    return np.zeros(0) if plan.goal.delta is None else scipy.special.ndtri(plan.goal.delta)


def _outlook(tuning: Tuning, centre: Estimate, plan: Plan) -> Outlook:
    """The cost is that of the latest run. So are the risks, unless they are followed for a delta."""
    risk, lam = scipy.special.ndtr(tuning.levels), tuning.multipliers * tuning.unit / density(tuning.levels)
    cost, costs = centre.cost, centre.stretch.quadratic_costs
    if plan.goal.delta is None:
        cost = cost if costs is None else float(costs[min(centre.burn_in, len(costs) // 2) :].mean())
        risk = centre.risk
    is_out_of_reach = bool((tuning.multipliers > MAX_MULTIPLIER / 2).any())
    return Outlook(None if centre.has_failed else cost, risk, lam, tuning.improvement, is_out_of_reach)
