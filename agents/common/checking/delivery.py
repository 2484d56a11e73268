"""Choose, on fresh samples, which actor a run delivers, and say why the run stopped."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor

from .calibration import Verdict
from .trials import Trial, Trials

Status = Literal["converged", "budget", "stalled", "unstable", "interrupted"]

SPACING, KEPT = 2, 10  # milestones are this factor apart in steps, and so many are kept besides the start
# Of the steps of learning, for all the trials together. Another's environment gets more: its runs are far shorter.
TRIAL_SHARE, FOREIGN_TRIAL_SHARE = 0.03, 0.15
MIN_TRIAL_STEPS = 1000  # an episode of most environments
# Of the cost. A controller that pays more than this for staying clear of delta could be made cheaper by a longer test.
MAX_MARGIN_PRICE = 0.012


@dataclass
class Milestones:
    """The weights of the start, and of the controller at ever longer intervals."""

    weights: list[Array] = field(default_factory=list)
    steps: int = 0

    def after(self, steps: int, weights: Array) -> "Milestones":
        if self.weights and steps <= SPACING * self.steps:
            return self
        return Milestones([*self.weights[:1], *self.weights[1:][-KEPT + 1 :], weights], steps)


@dataclass(frozen=True)
class Delivery:
    """The best actor's trial, its verdict if there is a delta, and whether it is the run's latest actor."""

    trial: Trial
    verdict: Verdict | None
    is_latest: bool

    def margin_price(self, lam: Array) -> float:
        """The share of the cost that is paid for the distance of the risks from their deltas."""
        verdict = self.verdict
        return 0.0 if verdict is None else float(lam @ np.abs(verdict.delta - verdict.risk)) / self.trial.cost

    def status(self, has_converged: bool, lam: Array | None, obstacle: Callable[[], str]) -> tuple[Status, str]:
        """The status and its reason. `obstacle` says what keeps a settled run from the optimum, if anything does."""
        if not self.trial.is_stable:
            return "unstable", "no controller that was tried is stable"
        if not self.is_latest:
            return "stalled", "the last controller did worse on fresh samples than an earlier one, which is delivered"
        is_near = (
            lam is None or self.verdict is None or (self.verdict.met and self.margin_price(lam) <= MAX_MARGIN_PRICE)
        )
        if not (has_converged and is_near):
            return "budget", ""
        return ("stalled", reason) if (reason := obstacle()) else ("converged", "")


def best_actor(
    trials: Trials, latest: Actor, milestones: Milestones, test: Callable[[Actor, bool], tuple[Actor, Verdict]] | None
) -> Delivery:
    """The latest actor, unless an earlier one beats it. `test` gives a verdict, after a trim if it is asked to."""
    weights = milestones.weights[::-1]
    if not trials.sampler.prior.is_linear and milestones.weights[0].any():  # doing nothing is a start too
        weights.append(0 * latest.weights)
    share = TRIAL_SHARE if trials.sampler.prior.is_linear else FOREIGN_TRIAL_SHARE
    trials = replace(trials, steps=max(share * trials.steps / (len(weights) + 1), MIN_TRIAL_STEPS))
    first = trials.run(latest)
    earlier = [trials.run(replace(latest, weights=each), first) for each in weights]
    holder, verdict = next((each for each in (first, *earlier) if each.is_stable), first), None
    is_latest = holder is first
    if test is not None:
        trimmed, verdict = test(holder.actor, holder.is_stable)
        holder = trials.run(replace(latest, weights=trimmed.weights))
    best, met = holder, verdict is not None and verdict.met
    for challenger in earlier:
        if trials.beats(challenger, best, met and best is holder):
            best = challenger
    if best is holder:
        return Delivery(holder, verdict, is_latest)
    its_verdict = None if test is None else test(best.actor, False)[1]
    if met and holder.is_stable and its_verdict is not None and not its_verdict.met:
        return Delivery(holder, verdict, is_latest)
    return Delivery(best, its_verdict, False)
