"""The course of a run: rounds of identification and then, unless the model has proved good, tuning on the simulator."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from cclqr_gym import InputError
from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.agents.common.multiplier import violations
from cclqr_gym.agents.common.sampling.base import Sampler
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout

from .design import Design, aim_inside, design, errors, step_variance
from .estimate import Estimate, Goal
from .experience import BURST, Experience
from .rounds import Rounds, designed, explored, first_exploration, fitted, is_trusted
from .tuning import MAX_PRICE, UNIT, Run, Tuning, density

MAX_ITERATION_SHARE, MAX_ITERATION = 0.1, 2**18  # of the budget, so that little is lost with a crash, and in steps
# The shares of the budget after which tuning begins: on a curved plant, and on a linear one whose risk the model
# does not give. With a delta, the last steps only trim, or else run without exploration to check the model.
TUNE_CURVED, TUNE_LINEAR, TRIM, CHECK = 0.1, 0.3, 0.55, 0.7
# A step of the tuning takes these shares of the budget at first, as the risks need for so many clusters of violations
# in each run. Later it takes this share of the tuning so far. It is left out if it would need more than the last.
FIRST_PROBING, MAX_FIRST_PROBING, CLUSTERS, PROBING_GROWTH, MAX_PROBING = 0.01, 0.04, 30, 0.2, 0.15
BURN_IN, MIN_RUN = 4, 12  # in correlation times: what a run of the tuning leaves out, and the least that it counts
DISAGREES = 4.0  # standard errors between a model's risk and the measured one
FIRST_BURSTS = 64  # samples without exploration
REST_STEPS, REST_STEPS_PER_SIGNAL = 3000, 500  # in which the operating input is sought


@dataclass(frozen=True)
class Plan:
    """The goal, the run's steps in all and those `left`, and the final test's. The rest are the learner's settings."""

    goal: Goal
    total: float
    left: float
    test_budget: float
    least_history: int | None
    exploration: Array | None
    seed: np.random.SeedSequence

    @property
    def done(self) -> float:
        return 1 - self.left / self.total

    @property
    def most(self) -> float:
        return min(MAX_ITERATION_SHARE * self.total, MAX_ITERATION)

    def within(self, samples: float) -> float:
        """That many, or all that are left if few would remain."""
        return self.left if self.left < 1.5 * samples else samples


@dataclass(frozen=True)
class Outlook:
    """What is expected of the controller. `saving` and `margin_price` are shares of its cost."""

    cost: float | None = None
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array | None = None
    saving: float = np.inf
    margin_price: float = 0.0
    is_out_of_reach: bool = False

    @classmethod
    def of(cls, estimate: Estimate, found: Design) -> "Outlook":
        return cls(estimate.cost(found.loop), found.loop.risk, found.lam, is_out_of_reach=found.is_out_of_reach)


@dataclass(frozen=True)
class Progress:
    """A run so far, from the weights at its `start`."""

    start: Array
    rounds: Rounds | None = None
    tuning: Tuning | None = None
    outlook: Outlook = field(default_factory=Outlook)

    @property
    def weights(self) -> Array:
        """Of the latest controller."""
        if self.rounds is None:
            return self.start
        return self.rounds.actor.weights if self.tuning is None else self.tuning.weights

    @property
    def tried(self) -> Array:
        """Those of the latest controller that has run, and held the loop."""
        if self.tuning is not None:
            return self.tuning.weights if self.tuning.before is None else self.tuning.before
        return self.start if self.rounds is None or self.rounds.held is None else self.rounds.held

    @property
    def exploration(self) -> Array | None:
        return None if self.rounds is None else np.diag(self.rounds.widest)


def iterate(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, dict[str, Any]]:
    """The progress after one more round or step of tuning, and the curves to log."""
    if progress.tuning is None:
        progress, runs = _identify(sampler, progress, plan)
    else:
        progress, runs = _tune(sampler, progress, plan)
    sizes = [run.rewards.size for run in runs]

    def mean(name: str) -> Array | None:
        values = [getattr(run, name) for run in runs]
        return None if values[0] is None else np.average([each.mean(axis=(-2, -1)) for each in values], 0, sizes)

    keys = {"return": "rewards", "cost": "quadratic_costs", "risk": "violations"}
    scalars = {f"rollout/{key}": mean(name) for key, name in keys.items()}
    if (outlook := progress.outlook).cost is not None:
        scalars |= {"expected/cost": np.array(outlook.cost), "expected/risk": outlook.risk}
    return progress, scalars


def holding_input(sampler: Sampler, make_sampler: Any) -> tuple[Array | None, int]:
    """The steady input that holds the target, if the samples show one, and the steps that they took.

    `make_sampler` gives a sampler for a window of any length.
    """
    prior, m = sampler.prior.unwindowed(), len(sampler.prior.operating_input)
    goal, budget = Goal(sampler.stated, None, True, np.zeros((m, m)), True), REST_STEPS
    budget += REST_STEPS_PER_SIGNAL * (len(prior.reading) + m)
    gain = sampler.prior.initial_gain
    weights = np.zeros((m, len(sampler.prior.target) + 1)) if gain is None else np.pad(-gain, ((0, 0), (0, 1)))
    rounds, rest, least = _first_rounds(sampler, weights, None), None, sampler.prior.history
    while rounds.steps < budget:
        if (history := prior.history_of(rounds.actor.weights)) != sampler.prior.history:
            sampler = make_sampler(history)
        rounds = explored(sampler, rounds, goal, rounds.size(budget / 4), False)[0]
        rounds, estimate = fitted(rounds, prior, goal, least)
        rounds = designed(rounds, estimate, sampler, None)[0]
        if estimate is not None and rounds.is_held:
            rest = prior.operating_input + estimate.origin[estimate.size : -1]
    return rest, rounds.steps


def _first_rounds(sampler: Sampler, weights: Array, given: Array | None) -> Rounds:
    steps = 0 if given is not None else max(math.ceil(FIRST_BURSTS / sampler.copies), BURST)
    std = first_exploration(sampler, weights, steps) if given is None else given
    return Rounds(Actor(weights, np.diag(std)), widest=std, steps=steps * sampler.copies)


def _identify(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, list[Rollout]]:
    goal, prior, before = plan.goal, sampler.prior.unwindowed(), sampler.taken
    rounds = progress.rounds or _first_rounds(sampler, progress.start, plan.exploration)
    plan = replace(plan, left=max(plan.left - (sampler.taken - before), 1))
    is_plain = goal.delta is not None and not prior.task and rounds.is_held and plan.done >= CHECK
    weights, samples = rounds.actor.weights, plan.within(rounds.size(plan.most))
    rounds, runs = explored(sampler, rounds, goal, samples, is_plain)
    if goal.delta is not None:
        violations(runs[0], len(goal.delta))
    plan = replace(plan, left=plan.left - sum(run.rewards.size for run in runs))
    rounds, estimate = fitted(rounds, prior, goal, plan.least_history)
    rounds, found = designed(rounds, estimate, sampler, plan.exploration)
    progress = replace(progress, rounds=rounds, outlook=Outlook())
    if estimate is None or found is None or not rounds.is_held:
        return progress, runs
    progress = replace(progress, outlook=Outlook.of(estimate, found))
    if plan.done < TUNE_CURVED:
        return progress, runs
    if is_trusted(rounds, estimate, found) and not (is_plain and _disagrees(estimate, weights, runs[0], rounds)):
        return _concluded(progress, estimate, found, plan) if plan.left <= 0 else progress, runs
    if plan.done >= (TUNE_LINEAR if rounds.is_linear else TUNE_CURVED) and plan.left > 0:
        with suppress(InputError, np.linalg.LinAlgError):
            tuning = _first_tuning(sampler, rounds, estimate, found, plan)
            progress = replace(progress, rounds=replace(rounds, kept=()), tuning=tuning)
    return progress, runs


def _first_tuning(sampler: Sampler, rounds: Rounds, estimate: Estimate, found: Design, plan: Plan) -> Tuning:
    """About the design. A linear model may take a curve for a hidden state, so its window has to prove its worth."""
    goal, least, history = plan.goal, plan.least_history, estimate.prior.history
    tuning = Tuning.of(estimate, found, count := 0 if goal.delta is None else len(found.lam))
    if least is None or least == history or history != sampler.prior.history or rounds.is_linear:
        return tuning
    try:
        prior = estimate.prior.unwindowed().windowed(least)
        short = Estimate(Experience.of(rounds.kept, len(prior.reading)), prior, goal)
        shorter = Tuning.of(short, design(short), count)
    except (InputError, np.linalg.LinAlgError):
        return tuning
    steps, pair = math.ceil(min(plan.most, plan.left) / 4 / sampler.copies), (shorter.weights, tuning.weights)
    actors = (Actor(prior.lengthened(weights, history), None) for weights in pair)
    one, other = (Run.of(sampler, actor, goal.delta, steps, _burn_in(rounds), plan.seed) for actor in actors)
    return tuning if tuning.is_worse(one, other, _aim(tuning, goal.delta, plan)) else shorter


def _disagrees(estimate: Estimate, weights: Array, rollout: Rollout, rounds: Rounds) -> bool:
    """Whether a run without exploration shows other risks than the model gives for its weights."""
    if weights.shape[1] != len(estimate.prior.target) + 1:
        return False
    if (loop := estimate.loop(weights)) is None:
        return True
    run = Run.in_rollout(rollout, estimate.goal.delta, _burn_in(rounds))
    error = np.sqrt(step_variance(loop) / run.steps) + 1 / run.steps
    return bool((np.abs(run.blocks[1:].mean(axis=1) - loop.risk) > DISAGREES * error).any())


def _concluded(progress: Progress, estimate: Estimate, found: Design, plan: Plan) -> Progress:
    """With the model's last design, aimed inside delta by what its errors call for, unless the start is as good."""
    assert progress.rounds is not None
    delta, (error, saving), price = plan.goal.delta, errors(estimate, found, generator(plan.seed)), 0.0
    aim = np.ones(len(error))
    if delta is not None and not found.is_out_of_reach:
        aim = aim_inside(delta, error, np.sqrt(step_variance(found.loop) / plan.test_budget))
        with suppress(InputError, np.linalg.LinAlgError):
            found = found if (safer := design(estimate, aim=aim)).is_out_of_reach else safer
        price = float(found.lam @ (delta - found.loop.risk)) / (estimate.cost(found.loop) + 1e-300)
    history = estimate.prior.history
    if estimate.prior.history_of(progress.start) <= history and not found.is_out_of_reach:
        weights = estimate.prior.lengthened(progress.start, history)
        if (start := estimate.loop(weights)) is not None and (start.risk <= aim).all():
            # The design loses the saving on the true plant, and seems to gain as much on its own model.
            gain = start.cost - found.loop.cost + (delta is None) * found.lam @ (start.risk - found.loop.risk)
            if gain < 2 * saving * estimate.cost(found.loop):
                found, saving = replace(found, weights=weights, loop=start), 2 * saving
    rounds = replace(progress.rounds, actor=replace(progress.rounds.actor, weights=found.weights))
    outlook = replace(Outlook.of(estimate, found), saving=saving, margin_price=price)
    return replace(progress, rounds=rounds, outlook=outlook)


def _burn_in(rounds: Rounds) -> int:
    return rounds.arrival + math.ceil(BURN_IN * rounds.correlation_time)


def _tune(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, list[Rollout]]:
    """Check the last step, measure the slopes if that is affordable and there is time to use them, and step."""
    tuning, rounds, delta = progress.tuning, progress.rounds, plan.goal.delta
    assert tuning is not None and rounds is not None
    rivals = [tuning.before] if tuning.before is not None else _rivals(sampler, progress) * (not tuning.steps)
    count, burn_in = 1 + len(rivals) + 2 * len(tuning.directions), _burn_in(rounds)
    least = count * (2 * burn_in * sampler.copies + MIN_RUN * rounds.correlation_time)
    for_risks = 0.0 if delta is None else count * CLUSTERS * rounds.correlation_time / delta.min()
    first = float(np.clip(for_risks, FIRST_PROBING * plan.total, MAX_FIRST_PROBING * plan.total))
    samples = max(least, min(max(first, PROBING_GROWTH * tuning.steps), plan.most))
    is_probing = (
        least <= MAX_PROBING * plan.total and samples <= plan.left - (delta is not None) * (1 - TRIM) * plan.total
    )
    if not is_probing:  # only a step that may have harmed is worth a second run
        rivals = rivals if not tuning.steps or tuning.has_leapt else []
        count, samples = 1 + len(rivals), plan.within(plan.most)
    steps, noise = math.ceil(samples / count / sampler.copies), plan.goal.exploration
    exploration = np.sqrt(noise) if noise.any() else None

    def run(weights: Array) -> Run:
        return Run.of(sampler, Actor(weights, exploration), delta, steps, burn_in, plan.seed)

    centre, plan = run(tuning.weights), replace(plan, left=plan.left - count * steps * sampler.copies)
    aim = _aim(tuning, delta, plan)
    for weights in rivals:
        if tuning.is_worse(centre, rival := run(weights), aim):
            tuning, centre = tuning.moved_to(weights) if tuning.before is None else tuning.taken_back(), rival
    tuning = replace(tuning, steps=tuning.steps + count * steps * sampler.copies)
    if not centre.has_failed:
        tuning = replace(tuning.with_level(centre), before=None)
        if is_probing:
            tuning = tuning.turned(generator(plan.seed)) if tuning.has_probed else tuning
            tuning = tuning.with_slopes(centre, [run(weights) for weights in tuning.probes()])
            if (costs := centre.rollout.quadratic_costs) is not None and delta is not None:
                tuning = tuning.in_units_of(centre.most_cost) if np.allclose(costs, -centre.rollout.rewards) else tuning
        if is_probing or delta is not None:
            tuning = tuning.stepped(_aim(tuning, delta, plan), not is_probing)
    elif tuning.before is not None:
        tuning = tuning.taken_back()
    risk, lam = scipy.special.ndtr(tuning.levels), tuning.prices * tuning.unit / density(tuning.levels)
    price = 0.0 if delta is None else float(lam @ np.abs(delta - risk)) * UNIT / tuning.unit
    is_out_of_reach = bool((tuning.prices > MAX_PRICE / 2).any())
    saving = np.inf if sampler.prior.hidden_state else tuning.saving
    costs, hits = centre.rollout.quadratic_costs, centre.rollout.violations
    cost = float(
        centre.blocks[0].mean() if costs is None or delta is not None else costs[min(burn_in, steps // 2) :].mean()
    )
    risk = hits.mean(axis=(1, 2)) if delta is None and hits is not None else risk
    outlook = Outlook(None if centre.has_failed else cost, risk, lam, saving, price, is_out_of_reach)
    return replace(progress, tuning=tuning, outlook=outlook), [centre.rollout]


def _rivals(sampler: Sampler, progress: Progress) -> list[Array]:
    """The controllers that the first design of the tuning has to beat: the last that ran, and a given start."""
    assert progress.rounds is not None
    prior, known = sampler.prior, [progress.rounds.held, progress.start if progress.start.any() else None]
    fitting = [each for each in known if each is not None and prior.history_of(each) <= prior.history]
    return [prior.lengthened(each, prior.history) for each in fitting]


def _aim(tuning: Tuning, delta: Array | None, plan: Plan) -> Array:
    """In deviations. Until the last steps it counts on the accuracy that those will bring."""
    if delta is None:
        return np.zeros(0)
    slope = density(scipy.special.ndtri(delta))
    doubt = 1 / (1 / tuning.level_doubts + max(min(plan.left, (1 - TRIM) * plan.total), 0) / tuning.step_variance)
    error, test_error = slope * np.sqrt(doubt), slope * np.sqrt(tuning.step_variance / plan.test_budget)
    return scipy.special.ndtri(aim_inside(delta, error, test_error))
