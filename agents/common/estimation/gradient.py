"""The sampled policy gradient, and the reward's curvature."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.linalg import root
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.kernels import mean_products


@public(PARTS)
@dataclass(frozen=True)
class GradientEstimate:
    """The reward's local shape: a change Θ in whitened coordinates adds tr(Θ'gradient) - tr(Θ'curvature·Θ)."""

    advantages: Array
    gradient: Array
    curvature: Array
    error: float  # the standard error of one entry of either
    products: Array  # the mean of advantage·ξ·[z; 1]'


def policy_gradient(batch: Batch, advantage: Array) -> GradientEstimate:
    """The policy gradient G = mean(advantage·∇log π), where ∇log π = ξ·regressors', and the curvature."""
    if not batch.rollout.pairs:  # whose advantages cancel already
        advantage = advantage - advantage.mean()
    weighted = batch.xi * advantage
    products = np.column_stack([mean_products(weighted, batch.all_z, batch.size), batch.xi @ advantage / batch.size])
    curvature = -mean_products(weighted, batch.xi, batch.size) / 2
    error = float(scipy.linalg.norm(advantage, check_finite=False)) / batch.size  # whose squares do not overflow
    return GradientEstimate(advantage, products @ batch.basis.T, (curvature + curvature.T) / 2, error, products)


def exploration_cost(batch: Batch, curvature: Array) -> Array:
    """What each step's ξ is expected to cost. Added to the rewards, it takes that noise out of the advantages."""
    return np.einsum("ij,ij->j", curvature @ batch.xi, batch.xi).reshape(batch.rollout.rewards.shape)


def under_moments(estimate: GradientEstimate, batch: Batch, moments: Array) -> GradientEstimate:
    """The gradient where [x - target; 1] has these second moments, and not the batch's."""
    size = len(batch.to_weights)
    change = batch.to_weights[:, :size] @ root(moments[:size, :size])
    error = estimate.error * float(np.linalg.norm(change)) / np.sqrt(size)
    return replace(estimate, gradient=estimate.gradient @ change, error=error)
