"""The end of an NPG run: the frontier of its back-off, and its status."""

from collections.abc import Callable
from dataclasses import dataclass

from cclqr_gym.agents.common.estimation.improvement import predicted_improvement, price_of_exploration
from cclqr_gym.agents.common.estimation.sensitivity import gradient_frontier
from cclqr_gym.certification.budget import TOLERANCE, Budget
from cclqr_gym.certification.delivery import Delivery, Status
from cclqr_gym.certification.frontier import Frontier
from cclqr_gym.certification.intervals import SURE
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.rewards import charged_lam

from .state import Training

IMPROVEMENT_SHARE = 0.15  # of the samples learned from, for the test of a longer window or of a discount


@dataclass(frozen=True)
class Ending:
    """A finished `training`, with a `sampler` of fresh steps."""

    training: Training
    sampler: Sampler
    lam: Array | None
    affine: bool
    has_converged: bool

    def frontier(self, budget: Budget, actor: Actor) -> Frontier:
        iterate = self.training.iterate
        assert iterate.search is not None
        lam = iterate.search.lam if self.lam is None else self.lam
        return gradient_frontier(self.sampler, actor, lam, self.affine, budget, iterate.correlation_time, iterate.risks)

    def status(
        self, delivery: Delivery, is_adapted: bool, is_discounted: bool, with_window: Callable[[int], Sampler] | None
    ) -> tuple[Status, str]:
        """`is_adapted` says that the exploration is no part of the objective. `with_window` is for a hidden state."""

        def obstacle() -> str:
            return (
                self._out_of_reach(delivery)
                or (self._discount_in_the_way(delivery) if is_discounted else "")
                or (self._exploration_in_the_way(delivery) if is_adapted else "")
                or ("" if with_window is None else self._short_window(delivery, with_window))
            )

        lam = None if self._out_of_reach(delivery) else self.lam
        status, reason = delivery.status(self.has_converged, lam, obstacle)
        if self.training.diverged:
            reason = "the loop diverged in training, which ended the run since no update is taken back"
            return "unstable" if status == "unstable" else "stalled", reason
        if status == "stalled" and not delivery.is_latest:  # an obstacle may have led it past the best
            return status, obstacle() or reason
        return status, reason

    def _out_of_reach(self, delivery: Delivery) -> str:
        search, verdict = self.training.iterate.search, delivery.verdict
        if search is None or verdict is None or verdict.met or not search.is_out_of_reach(verdict.risk).any():
            return ""
        return "the risk stays above delta under the largest multiplier"

    def _discount_in_the_way(self, delivery: Delivery) -> str:
        if not (improvement := self._improvement(self.sampler, delivery.trial.actor)):
            return ""
        remedy = "Leave gamma out, or with paper=True give 1"
        return f"the discount costs about {percent(improvement, 2)} in the long run. {remedy}"

    def _exploration_in_the_way(self, delivery: Delivery) -> str:
        """With a lam and the indicators, what is learned is the best gain for a loop that explores."""
        trial, exploring = delivery.trial, self.training.exploring_risk
        if exploring is None or not len(exploring):
            return ""
        rollout = self.sampler.collect(trial.actor, self.sampler.affordable(CHUNK))[0]
        if rollout.quadratic_costs is None:
            return ""
        if price_of_exploration(exploring, trial.estimate.risk, charged_lam(rollout)) <= TOLERANCE * trial.cost:
            return ""
        return "the exploration changes the risk enough to move the best gain. Give a smaller one, or a delta"

    def _short_window(self, delivery: Delivery, with_window: Callable[[int], Sampler]) -> str:
        actor, prior = delivery.trial.actor, self.training.prior
        steps = prior.history
        longer = Actor(prior.lengthened(actor.weights, 2 * steps), actor.exploration)
        sampler = with_window(2 * steps)
        improvement = self._improvement(sampler, longer)
        self.sampler.taken += sampler.taken
        return f"a history of {2 * steps} steps would save about {percent(improvement, 2)} more" if improvement else ""

    def _improvement(self, sampler: Sampler, actor: Actor) -> float:
        """The share of the long-run cost that a move of the actor would save, or 0 unless that is surely too much."""
        steps = IMPROVEMENT_SHARE * self.training.iterate.average.samples
        improvement = predicted_improvement(sampler, actor, self.lam, self.affine, steps)
        return improvement.share if improvement.share - SURE * improvement.error > TOLERANCE else 0.0
