"""The estimators of the policy gradient."""

from dataclasses import dataclass, replace

from cclqr_gym.agents.common.estimation.advantages import Critic
from cclqr_gym.agents.common.estimation.gradient import GradientEstimate, exploration_cost, policy_gradient
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import charged_lam, unpenalised

from .iterate import Iterate


@public(PARTS)
@dataclass(frozen=True)
class LikelihoodRatio:
    """The paper's estimator, G = mean(advantage·∇log π), which works on any environment. Subclass it for another."""

    def obstacle(self, sampler: Sampler, critic: Critic) -> str:
        """Why it cannot work here, or nothing."""
        return ""

    def rewards(self, batch: Batch, iterate: Iterate) -> Array:
        """What the critic is fitted to, for each step and copy."""
        return iterate.rewards(batch.rollout)

    def gradient(self, batch: Batch, advantages: Array, iterate: Iterate) -> GradientEstimate:
        """The gradient, from the critic's advantages."""
        return policy_gradient(batch, advantages)


@public(PARTS)
@dataclass(frozen=True)
class PairedNoise(LikelihoodRatio):
    """Copies meet the same disturbances in pairs, and each is the other's baseline, so that noise drops out."""

    def obstacle(self, sampler: Sampler, critic: Critic) -> str:
        if not sampler.can_pair:
            return "it needs control of the noise: an even number of copies of this package's environment, unwrapped"
        # With either of these, the critic's error would be far larger than the standard error that pairs show.
        if sampler.prior.hidden_state:
            return "the sensors hide part of the state"
        if len(sampler.prior.target) > critic.max_paired_states:
            return f"the critic can be fitted to pairs for at most {critic.max_paired_states} states"
        return ""


@public(PARTS)
@dataclass(frozen=True)
class SmoothedRisk(LikelihoodRatio):
    """A quadratic with each risk's slopes stands in for its indicator, so that the exploration can be wide."""

    def obstacle(self, sampler: Sampler, critic: Critic) -> str:
        if not sampler.is_cheap:
            return "it needs a plant that is known to be linear: this package's environment, unwrapped"
        if sampler.prior.input_limit is not None:
            return "input_limit would clip wide exploration"
        return "the sensors hide part of the state" if sampler.prior.hidden_state else ""

    def rewards(self, batch: Batch, iterate: Iterate) -> Array:
        assert iterate.risks is not None
        lam = charged_lam(batch.rollout) if iterate.search is None else iterate.search.lam
        smoothed = unpenalised(batch.rollout) - iterate.risks.values(batch.rollout, lam)
        return smoothed + exploration_cost(batch, iterate.curvature.matrix)  # which would be most of the noise

    def gradient(self, batch: Batch, advantages: Array, iterate: Iterate) -> GradientEstimate:
        estimate = policy_gradient(batch, advantages)
        return replace(estimate, curvature=estimate.curvature + iterate.curvature.matrix)
