"""NPG's state, and what can be read from it: the next batch's size, and whether the run has converged."""

from dataclasses import dataclass

from cclqr_gym.agents.common.estimation.mlp_critic import MLPCritic
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.agents.common.on_policy_algorithm import OnPolicyState
from cclqr_gym.problem.prior import PriorKnowledge

from .backtracking import Backtracking
from .iterate import Iterate

# A batch is this share of the samples so far: small while any direction will do, larger as noise takes over.
BATCH_SHARE = 1 / 16
# Beyond this a batch leaves the processor's cache, and averaging the iterates does as well.
MAX_BATCH_SIZE = 65536
# A batch has enough steps of each copy for GAE's sums, and enough samples for each state's part of the critic.
MIN_STEPS, SAMPLES_PER_STATE = 8, 400
# On a slow loop it spans this many correlation times, of at least so many copies, or it would show only the last one.
CORRELATION_TIMES, MIN_COPIES = 2, 64
# That may make it this large, in samples and in numbers, which bounds the memory.
MAX_SLOW_BATCH_SIZE, MAX_NUMBERS = 4 * MAX_BATCH_SIZE, 2**22

# A run has converged when the reward still to be gained is below this share of the reward's deviation.
TOLERANCE = 0.002
# Before this many correlation times, or while steps are scaled below this, small gradients prove nothing.
MIN_DURATION, MIN_STEP_SCALE = 30, 0.5


@dataclass
class Training:
    """All that one update hands to the next. It is made anew when the `objective` changes."""

    prior: PriorKnowledge
    objective: str
    critic: MLPCritic | QuadraticCritic
    iterate: Iterate
    backtracking: Backtracking
    episodic: bool = False

    def batch_size(self, copies: int) -> float:
        """The samples to collect next."""
        n = len(self.prior.target)
        least = max(self.critic.min_batch_size, MIN_STEPS * copies, SAMPLES_PER_STATE * n)
        for_slow_loop = CORRELATION_TIMES * self.iterate.correlation_time * max(copies, MIN_COPIES)
        for_noise = BATCH_SHARE * self.iterate.average.samples
        return max(least, min(for_slow_loop, MAX_SLOW_BATCH_SIZE, MAX_NUMBERS / n), min(for_noise, MAX_BATCH_SIZE))

    def has_converged(self, copies: int) -> bool:
        """Whether the samples show that the average of the iterates is about as good as any actor."""
        iterate, average = self.iterate, self.iterate.average
        if average.samples / copies < MIN_DURATION * iterate.correlation_time:
            return False
        if self.backtracking.step_scale <= MIN_STEP_SCALE:
            return False
        if iterate.search is not None and not iterate.search.has_settled(average.means["risk"]):
            return False
        suboptimality = average.suboptimality(float(iterate.curvature.principal()[0].mean()))
        return bool(suboptimality <= TOLERANCE * self.backtracking.reward_std)


@dataclass(kw_only=True)
class NPGState(OnPolicyState):
    """The whole state of NPG or GNPG. `training` is None until the first `learn` has found a start."""

    training: Training | None = None
