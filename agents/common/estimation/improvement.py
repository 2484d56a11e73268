"""What could still be saved by moving a finished actor, estimated from fresh samples."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.agents.common.estimation.advantages import usual_eta
from cclqr_gym.agents.common.estimation.gradient import policy_gradient
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import penalised, size_of_cost

MIN_BATCHES = 16  # their scatter shows the gradient's noise
MIN_BATCH_SIZE = 512  # fewer samples do not determine a critic
# A risk's slope, times its multiplier, is at most about this multiple of what it adds to the cost.
RESPONSE = 0.5
MAX_MISJUDGEMENT = 2.0  # in the logarithm of that slope


@dataclass(frozen=True)
class Improvement:
    """As a share of the cost, with its standard `error`."""

    share: float
    error: float


def predicted_improvement(sampler: Sampler, actor: Actor, lam: Array | None, affine: bool, steps: float) -> Improvement:
    """What a Newton step would save, less the part of that which is only the gradient's noise."""
    count = max(math.ceil(steps / CHUNK), MIN_BATCHES)
    critic, size, changes, curvatures, costs = QuadraticCritic(), max(steps / count, MIN_BATCH_SIZE), [], [], []
    sampler.reset()
    sampler.collect(actor, size)
    for _ in range(count):
        rollout, xi = sampler.collect(actor, size)
        if rollout.diverged.any() or rollout.terminated.any():
            return Improvement(np.inf, np.inf)
        batch = Batch(rollout, xi, sampler.prior.target, affine)
        rewards = rollout.rewards if lam is None else penalised(rollout, lam)
        estimate = policy_gradient(batch, critic.fit(batch, rewards, 1.0, usual_eta(critic, sampler.prior)))
        changes.append(estimate.gradient @ batch.to_weights)
        curvatures.append(estimate.curvature)
        costs.append(size_of_cost(rollout))
    values, vectors = np.linalg.eigh(np.mean(curvatures, axis=0))
    values = np.maximum(values, estimate.error / math.sqrt(count) + 1e-300)
    # In these coordinates the improvement is the gradient's squared length.
    gradients = (vectors / np.sqrt(4 * values * np.mean(costs))).T @ np.array(changes) @ batch.lift
    variances = gradients.var(axis=0, ddof=1) / count
    share = float(np.sum(gradients.mean(axis=0) ** 2) - variances.sum())
    return Improvement(share, math.sqrt(2 * np.sum(variances**2) + 4 * max(share, 0.0) * variances.max()))


def price_of_exploration(exploring: Array, plain: Array, lam: Array) -> float:
    """About the most that is lost by learning under the `exploring` risks, where the `plain` ones are what counts."""
    z = -scipy.special.ndtri(np.clip([exploring, plain], 1e-9, 0.49))
    slopes = 3 * np.log(z) - z**2 / 2  # the logarithm of a Gaussian risk's slope in the variance
    misjudged = np.minimum(np.abs(slopes[0] - slopes[1]), MAX_MISJUDGEMENT)
    return float(np.sum(RESPONSE * lam * np.maximum(exploring, plain) * misjudged**2 / 2))
