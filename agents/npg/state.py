"""NPG's state, and what can be read from it: the next batch's size, and whether the run has converged."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

from cclqr_gym.agents.common.estimation.advantages import Critic
from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.agents.common.estimation.mlp_critic import MLPCritic
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.agents.common.on_policy_algorithm import OnPolicyState
from cclqr_gym.certification.budget import TOLERANCE
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.batch import Batch

from .averaging import Averaging
from .backtracking import SHRINK, Backtracking
from .choice import returned
from .iterate import EVALUATION_SHARE, Iterate
from .update import Update

# A batch is this share of the samples so far: small while any direction will do, larger as noise takes over. Beyond a
# `CHUNK` it would leave the processor's cache, and averaging the iterates does as well.
BATCH_SHARE = 1 / 16
# Pairs give gradients so precise that fewer updates do, and each update has a fixed cost.
PAIRED_SHARE = 1 / 4
FIXED_UPDATES = 1000  # that a simulator's budget is to give the paper's short steps, and Algorithm 3's inner solves
# A batch has enough steps of each copy for GAE's sums, and enough samples for each state's part of the critic.
MIN_STEPS, SAMPLES_PER_STATE = 8, 400
# On a slow loop it spans this many correlation times, of at least so many copies, or it would show only the last one.
CORRELATION_TIMES, MIN_COPIES = 2, 64
# That may make it this large, in samples and in numbers, which bounds the memory.
MAX_SLOW_BATCH_SIZE, MAX_NUMBERS = 4 * CHUNK, 2**22

MIN_DURATION = 30  # before this many correlation times, small gradients prove nothing
# Nor before this many samples of pairs, which are cheap: early on, the predicted improvement can be half the truth.
MIN_PAIRED_SAMPLES = 1_500_000


@dataclass
class Training:
    """All that one update hands to the next. It is made anew when the `objective` changes."""

    prior: PriorKnowledge
    objective: str
    critic: QuadraticCritic | MLPCritic | None  # unless it was given as a part
    iterate: Iterate
    backtracking: Backtracking
    episodic: bool = False
    cost: float = 0.0  # its latest size, beside which an improvement is judged
    exploring_risk: Array | None = None  # the latest, where a lam is learned from the indicators
    paired: bool = False  # copies meet the same noise in pairs
    averaging_loss: float = 0.0  # what the delivered actor costs beyond the iterates' mean
    diverged: bool = False  # with no backtracking, which ends the run

    def measured(self, number: int, batch: Batch, estimate: GradientEstimate) -> Update:
        """Take in a batch's estimate."""
        iterate = self.iterate
        iterate.curvature = iterate.curvature.updated(estimate)
        correlation_time = 0.0 if self.episodic else iterate.correlation_time
        return Update(number, iterate.actor, batch, estimate, iterate.curvature, correlation_time)

    def add_to_average(self, update: Update, sampled_return: float, averaging: Averaging) -> None:
        """Average in the actor that collected a batch."""
        iterate, lift = self.iterate, update.batch.lift
        iterate.add_to_average(update, sampled_return, self.cost)
        averaging.observe(update)
        from_mean = self.averaged(averaging).weights - iterate.average.means["weights"]
        self.averaging_loss = iterate.loss(from_mean, lift @ lift.T if iterate.risks is None else iterate.risks.moments)

    def reward_scale(self, update: Update) -> float:
        """The size of reward beside which the exploration's cost is judged: as a rule, its standard deviation."""
        if self.iterate.risks is not None:
            return self.iterate.widening * self.backtracking.step_scale**2 * self.cost
        if self.episodic or not self.backtracking.reward_std:  # what varies most is then an episode's length
            return float(update.estimate.advantages.std(dtype=float))
        return self.backtracking.reward_std

    def restart_with_indicators(self, weights: Array) -> None:
        """Go on from these weights with the first exploration, and without smoothed risks."""
        start = self.backtracking.history[0]
        self.iterate = Iterate.first(replace(start.actor, weights=weights), self.iterate.search, None)
        self.backtracking = Backtracking([replace(start, risks=None), self.iterate.copy()])

    def batch_size(self, sampler: Sampler, critic: Critic, is_fixed: bool, may_stop_early: bool) -> float:
        """The samples to collect next. A run that may stop early looks at itself often."""
        if is_fixed:
            return sampler.affordable(critic.min_batch_size, 1 / FIXED_UPDATES)
        n, copies, iterate = len(self.prior.target), sampler.copies, self.iterate
        least = max(critic.min_batch_size, MIN_STEPS * copies, SAMPLES_PER_STATE * n)
        # It is the rollout without exploration that has to span the loop, where there are smoothed risks.
        span = CORRELATION_TIMES * EVALUATION_SHARE / iterate.evaluation_share * iterate.correlation_time
        for_slow_loop = min(span * max(copies, MIN_COPIES), MAX_SLOW_BATCH_SIZE, MAX_NUMBERS / n)
        for_noise = min(BATCH_SHARE * iterate.average.samples, CHUNK)
        if self.paired and not may_stop_early:  # once the descent is over, up to a chunk of pairs
            for_noise = max(for_noise, min(PAIRED_SHARE * iterate.average.span, 2 * CHUNK))
        return sampler.affordable(max(least, for_slow_loop, for_noise))

    def averaged(self, averaging: Averaging) -> Actor:
        """The actor that the iterates so far come to."""
        actor, average = self.iterate.actor, self.iterate.average
        weights = averaging.weights(average, actor.weights) if average.samples else actor.weights
        return replace(actor, weights=returned(averaging, weights, actor.weights.shape))

    def has_converged(self, copies: int) -> bool:
        """Whether the samples show that the average of the iterates is about as good as any actor."""
        iterate, average = self.iterate, self.iterate.average
        if (
            not average.samples
            or average.samples * iterate.evaluation_share / EVALUATION_SHARE / copies
            < MIN_DURATION * iterate.correlation_time
        ):
            return False
        if self.backtracking.step_scale <= SHRINK or (self.paired and average.samples < MIN_PAIRED_SAMPLES):
            return False
        if iterate.search is not None and iterate.search.is_out_of_reach(average.means["risk"]).any():
            return True  # more steps would not help, and the status will say why
        if iterate.search is not None and not iterate.search.has_settled(average.means["risk"]):
            return False
        return not self.diverged and self.predicted_improvement() <= TOLERANCE

    def predicted_improvement(self) -> float:
        """The share of the cost that the average of the iterates is estimated to give away."""
        of_mean = self.iterate.average.suboptimality(self.iterate.curvature, self.paired)
        return (of_mean + self.averaging_loss) / (self.cost + 1e-300)


@dataclass(kw_only=True)
class NPGState(OnPolicyState):
    """The whole state of NPG or GNPG. `training` is None until the first `learn` has found a start."""

    training: Training | None = None
    first_exploration: Array | None = None  # as it was given

    def copy(self) -> Self:
        if (training := self.training) is None:
            return copy(self)
        parts = {
            "critic": copy(training.critic),
            "iterate": training.iterate.copy(),
            "backtracking": copy(training.backtracking),
        }
        return replace(self, training=replace(training, **parts))  # type: ignore[arg-type]
