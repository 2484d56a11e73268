"""The runs that a tuning takes on the simulator: how long they are, and what becomes of them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from cclqr_gym import InputError
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .design import Design, aim_inside, design
from .estimate import Estimate
from .experience import Experience
from .progress import Outlook, Plan, Progress
from .rounds import Rounds
from .tuning import MAX_PRICE, UNIT, Run, Tuning, density

TRIM_SHARE = 0.45  # of the budget: with a delta, these last steps only measure and trim the risks
# A step of the tuning takes these shares of the budget at first, as the risks need for so many clusters of violations
# in each run. Later it takes this share of the tuning so far. It is left out if it would need more than the last.
FIRST_PROBING, MAX_FIRST_PROBING, CLUSTERS, PROBING_GROWTH, MAX_PROBING = 0.01, 0.04, 30, 0.2, 0.15
MIN_RUN = 12  # correlation times that count
WINDOW_TRIAL = 1 / 4  # of an iteration, for each of two windows


def first_tuning(sampler: Sampler, rounds: Rounds, estimate: Estimate, found: Design, plan: Plan) -> Tuning:
    """About the design. A linear model may take a curve for a hidden state, so its window has to prove its worth."""
    goal, least, history = plan.goal, plan.least_history, estimate.prior.history
    count = 0 if goal.delta is None else len(found.lam)
    tuning = Tuning.of(estimate, found, count)
    if least is None or least == history or history != sampler.prior.history or rounds.is_linear:
        return tuning
    try:
        prior = estimate.prior.unwindowed().windowed(least)
        short = Estimate(Experience.of(rounds.kept, len(prior.output_target)), prior, goal)
        shorter = Tuning.of(short, design(short), count)
    except (InputError, np.linalg.LinAlgError):
        return tuning
    steps = math.ceil(WINDOW_TRIAL * min(plan.most, plan.left) / sampler.copies)
    actors = (Actor(prior.lengthened(each.weights, history), None) for each in (shorter, tuning))
    one, other = (Run.of(sampler, actor, goal.delta, steps, rounds.burn_in, plan.seed) for actor in actors)
    return tuning if tuning.is_worse(one, other, _aim(tuning, plan)) else shorter


def tune(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, list[Rollout]]:
    """Check the last step, measure the slopes if that is affordable and there is time to use them, and step."""
    tuning, rounds, delta = progress.tuning, progress.rounds, plan.goal.delta
    assert tuning is not None and rounds is not None
    rivals = _rivals(sampler, progress)
    count = 1 + len(rivals) + 2 * len(tuning.directions)
    samples = _probing_samples(tuning, rounds, plan, count, sampler.copies)
    is_probing = samples is not None
    if samples is None:  # only a step that may have harmed is worth a second run
        rivals = rivals if not tuning.steps or tuning.has_leapt else []
        count, samples = 1 + len(rivals), plan.within(plan.most)
    steps, noise = math.ceil(samples / count / sampler.copies), plan.goal.exploration
    exploration, taken = np.sqrt(noise) if noise.any() else None, count * steps * sampler.copies
    plan, tuning = plan.after(taken), replace(tuning, steps=tuning.steps + taken)

    def run(weights: Array) -> Run:
        return Run.of(sampler, Actor(weights, exploration), delta, steps, rounds.burn_in, plan.seed)

    centre, aim = run(tuning.weights), _aim(tuning, plan)
    for weights in rivals:
        if tuning.is_worse(centre, rival := run(weights), aim):
            tuning, centre = tuning.moved_to(weights) if tuning.before is None else tuning.taken_back(), rival
    if not centre.has_failed:
        tuning = replace(tuning.with_level(centre), before=None)
        if is_probing:
            tuning = _probed(tuning, centre, run, plan)
        if is_probing or delta is not None:
            tuning = tuning.stepped(_aim(tuning, plan), is_trim=not is_probing)
    elif tuning.before is not None:
        tuning = tuning.taken_back()
    outlook = _outlook(tuning, centre, delta, min(rounds.burn_in, steps // 2))
    if sampler.prior.hidden_state:  # a longer window might save more
        outlook = replace(outlook, saving=np.inf)
    return replace(progress, tuning=tuning, outlook=outlook), [centre.rollout]


def _rivals(sampler: Sampler, progress: Progress) -> list[Array]:
    """What the weights have to beat: those before the last step or, at first, the last that ran and a given start."""
    assert progress.rounds is not None and progress.tuning is not None
    if progress.tuning.before is not None:
        return [progress.tuning.before]
    if progress.tuning.steps:
        return []
    prior, known = sampler.prior, [progress.rounds.held, progress.start if progress.start.any() else None]
    fitting = [each for each in known if each is not None and prior.history_of(each) <= prior.history]
    return [prior.lengthened(each, prior.history) for each in fitting]


def _probing_samples(tuning: Tuning, rounds: Rounds, plan: Plan, count: int, copies: int) -> float | None:
    """For `count` runs together, or None if the budget has no room for them."""
    delta, time = plan.goal.delta, rounds.correlation_time
    least = count * (2 * rounds.burn_in * copies + MIN_RUN * time)
    for_risks = 0.0 if delta is None else count * CLUSTERS * time / delta.min()
    first = float(np.clip(for_risks, FIRST_PROBING * plan.total, MAX_FIRST_PROBING * plan.total))
    samples = max(least, min(max(first, PROBING_GROWTH * tuning.steps), plan.most))
    room = plan.left - (0.0 if delta is None else TRIM_SHARE * plan.total)
    return samples if least <= MAX_PROBING * plan.total and samples <= room else None


def _probed(tuning: Tuning, centre: Run, run: Callable[[Array], Run], plan: Plan) -> Tuning:
    """With the slopes that runs on either side show."""
    if tuning.has_probed:
        tuning = tuning.turned(generator(plan.seed))
    tuning = tuning.with_slopes(centre, [run(weights) for weights in tuning.probes()])
    costs = centre.rollout.quadratic_costs
    is_cost = plan.goal.delta is not None and costs is not None and np.allclose(costs, -centre.rollout.rewards)
    return tuning.in_units_of(centre.most_cost) if is_cost else tuning


def _aim(tuning: Tuning, plan: Plan) -> Array:
    """In deviations. Until the last steps it counts on the accuracy that those will bring."""
    if (delta := plan.goal.delta) is None:
        return np.zeros(0)
    slope, to_come = density(scipy.special.ndtri(delta)), np.clip(plan.left, 0, TRIM_SHARE * plan.total)
    doubt = 1 / (1 / tuning.level_doubts + to_come / tuning.step_variance)
    error, test_error = slope * np.sqrt(doubt), slope * np.sqrt(tuning.step_variance / plan.test_budget)
    return scipy.special.ndtri(aim_inside(delta, error, test_error))


def _outlook(tuning: Tuning, centre: Run, delta: Array | None, burn_in: int) -> Outlook:
    """The cost is that of the latest run. So are the risks, unless they are followed for a delta."""
    risk, lam = scipy.special.ndtr(tuning.levels), tuning.prices * tuning.unit / density(tuning.levels)
    cost, price, rollout = float(centre.blocks[0].mean()), 0.0, centre.rollout
    if delta is not None:
        price = float(lam @ np.abs(delta - risk)) * UNIT / tuning.unit
    else:
        cost = cost if rollout.quadratic_costs is None else float(rollout.quadratic_costs[burn_in:].mean())
        risk = risk if rollout.violations is None else rollout.violations.mean(axis=(1, 2))
    is_out_of_reach = bool((tuning.prices > MAX_PRICE / 2).any())
    return Outlook(None if centre.has_failed else cost, risk, lam, tuning.saving, price, is_out_of_reach)
