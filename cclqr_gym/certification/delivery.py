"""Choose, on fresh samples, which actor a run delivers, certify it, and say why the run stopped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .budget import MAX_MARGIN_COST, Budget, Significance
from .certify import certify
from .estimate import DIVERGED
from .experiment import Experiment
from .frontier import Frontier
from .trials import Trial, Trials
from .verdict import Verdict, unknown_verdict

Status = Literal["converged", "budget", "stalled", "unstable", "interrupted"]

SPACING, KEPT = 2, 10  # milestones are this factor apart in steps, and so many are kept besides the start
# Of the steps of learning, for all the trials together. Another's environment gets more: its runs are far shorter.
TRIAL_SHARE, FOREIGN_TRIAL_SHARE = 0.03, 0.15
MIN_TRIAL_STEPS = 1000  # an episode of most environments
UNSTABLE = "the loop is not stable, or only its input limits hold it"


@dataclass
class Milestones:
    """The weights of the start, and of the controller at ever longer intervals."""

    weights: list[Array] = field(default_factory=list)
    steps: int = 0

    def after(self, steps: int, weights: Array) -> "Milestones":
        if self.weights and steps <= SPACING * self.steps:
            return self
        return Milestones([*self.weights[:1], *self.weights[1:][-KEPT + 1 :], weights], steps)

    def candidates(self, is_linear: bool) -> list[Array]:
        """The latest first. On a plant that need not be linear, doing nothing is a start too."""
        idle = [0 * each for each in self.weights[:1] if each.any() and not is_linear]
        return [*self.weights[::-1], *idle]


@dataclass(frozen=True)
class Delivery:
    """The best actor's trial, its verdict if there is a delta, and whether it is the run's latest actor."""

    trial: Trial
    verdict: Verdict | None
    is_latest: bool

    def status(self, has_converged: bool, lam: Array | None, obstacle: Callable[[], str] = str) -> tuple[Status, str]:
        """The status and its reason. `obstacle` says what keeps a settled run from the optimum, if anything does."""
        if not self.trial.is_stable:
            return "unstable", "no controller that was tried is stable"
        if not self.is_latest:
            return "stalled", "the last controller did worse on fresh samples than an earlier one, which is delivered"
        if (verdict := self.verdict) is not None and lam is not None:
            margin_cost = np.sum(lam * np.abs(verdict.delta - verdict.risk))
            has_converged &= verdict.met and bool(margin_cost <= MAX_MARGIN_COST * self.trial.cost)
        if not has_converged:
            return "budget", ""
        return ("stalled", reason) if (reason := obstacle()) else ("converged", "")


def deliver(
    sampler: Sampler,
    seed: np.random.SeedSequence,
    latest: Actor,
    earlier: Sequence[Array],
    budget: Budget,
    *,
    delta: Array | None,
    correlation_time: float,
    arrival: int = 0,
    frontier: Callable[[Actor], Frontier | None] | None = None,
    is_tested: bool = True,
    is_noisy: bool = False,
    is_stable: Callable[[Array], bool] = lambda weights: True,
) -> Delivery:
    """The latest actor, unless one of the `earlier` weights beats it. All the tests share one significance.

    Args:
        sampler: A source of fresh steps.
        seed: That of the noise on which the actors are compared.
        latest: The run's result, with an exploration that suits it.
        earlier: The other candidates, the latest first.
        budget: What the checks may spend.
        delta: Without one, the actors are compared by their reward, and there is no verdict.
        correlation_time: The loop's, as far as learning has shown it.
        arrival: The steps from a reset until the state is in its usual range.
        frontier: Gives that along which an actor is backed off. Without it, the actor is tested as it is.
        is_tested: False for a run that was interrupted, which gets no verdict.
        is_noisy: The exploration is part of the objective.
        is_stable: Whether some weights are stable on the learner's own model.
    """
    share = TRIAL_SHARE if sampler.prior.is_linear else FOREIGN_TRIAL_SHARE
    steps = max(share * budget.learned / (len(earlier) + 1), MIN_TRIAL_STEPS)
    trials = Trials(sampler, seed, steps, sampler.copies, correlation_time, delta, is_noisy, is_stable)
    first = trials.run(latest)
    others = [trials.run(replace(latest, weights=weights), first) for weights in earlier]
    holder, account = next((each for each in (first, *others) if each.is_stable), first), Significance()

    def tested(trial: Trial, may_move: bool) -> Delivery:
        if delta is None or not is_tested:
            return Delivery(trial, None, trial is first)
        actor, verdict, is_latest = trial.actor, unknown_verdict(delta, UNSTABLE), trial is first
        if trial.is_stable:
            sampler.restart(np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, int(may_move))))
            path = frontier(actor) if frontier and may_move else None
            experiment = Experiment(sampler, delta, budget, correlation_time, arrival)
            moved, verdict = certify(experiment, actor.deterministic(), path, account)
            if not np.array_equal(moved.weights, actor.weights):
                trial = trials.run(replace(actor, weights=moved.weights))
        if verdict.reason == DIVERGED:
            trial = replace(trial, is_stable=False)
        elif not trial.is_stable:
            verdict = unknown_verdict(delta, UNSTABLE)
        return Delivery(trial, verdict, is_latest)

    found = tested(holder, True)
    best, is_met = found.trial, found.verdict is not None and found.verdict.met
    for challenger in others:
        if trials.beats(challenger, best, is_met and best is found.trial):
            best = challenger
    if best is found.trial:
        return found
    other = tested(best, False)
    return found if is_met and other.verdict is not None and not other.verdict.met else replace(other, is_latest=False)
