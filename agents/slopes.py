"""Gradients at a finished actor, from fresh samples."""

import math

import numpy as np
import scipy

from cclqr_gym.validation import Array

from .batch import Batch, estimate
from .multiplier import penalised, violations
from .quadratic_critic import QuadraticCritic
from .sampling import Actor, Sampler

CHUNK = 65536
TOLERANCE = 0.02  # as a share of the reward's standard deviation


def is_stationary(sampler: Sampler, actor: Actor, lam: Array | None, affine: bool, steps: int) -> bool:
    """Whether about `steps` fresh samples show that little reward is still to be gained."""
    critic, found = QuadraticCritic(), []
    for _ in range(16):
        rollout, xi = sampler.collect(actor, min(max(steps / 16, 512), CHUNK))
        if rollout.diverged.any():
            return False
        batch = Batch(rollout, xi, sampler.briefing.target, affine)
        rewards = rollout.rewards if lam is None else penalised(rollout, lam)
        found.append(estimate(batch, critic.fit(batch, rewards, 1.0, critic.eta)))
    gradient = np.mean([each.gradient for each in found[1:]], axis=0)
    curvature = np.mean([np.diag(each.curvature) for each in found[1:]])
    return bool(np.sum(gradient**2) <= 4 * curvature * TOLERANCE * rewards.std())


class Slopes:
    """Each risk's natural gradient at an actor, and the curvature of the penalised reward.

    At the optimum every small move trades cost for risk at the same rate, so rough slopes are enough.
    """

    def __init__(self, sampler: Sampler, actor: Actor, lam: Array, affine: bool, steps: float) -> None:
        assert actor.exploration is not None
        critic, gradients, curvatures, memories = QuadraticCritic(), [], [], []
        size = min(CHUNK, max(steps / 4, critic.least_batch))
        sampler.reset()
        sampler.collect(actor, size)
        for _ in range(2 * math.ceil(steps / size / 2)):
            batch = Batch(*sampler.collect(actor, size), sampler.briefing.target, affine)
            rewards = [penalised(batch.rollout, lam), *-violations(batch.rollout, len(lam))]
            found = [estimate(batch, critic.fit(batch, reward, 1.0, critic.eta)) for reward in rewards]
            gradients.append([each.gradient for each in found[1:]])
            curvatures.append(max(np.trace(found[0].curvature) / len(actor.weights), found[0].error, 1e-300))
            memories.append(batch.memory)
        self.memory, self.curvature = float(np.median(memories)), float(np.mean(curvatures))
        self.reach = 0.5 / np.sqrt(self.memory)  # of a correction, in standard deviations of the exploration
        self.last_length = self.reach
        self.gradients = np.mean(gradients, axis=0)
        self.exploration, self.to_weights = actor.exploration, batch.to_weights
        # Sampling noise inflates a gradient's square, so it is taken out.
        self.products = np.einsum("iab,jab->ij", self.gradients, self.gradients)
        noise = np.var(gradients, axis=0, ddof=1).sum(axis=(1, 2)) / len(gradients)
        self.products -= np.diag(np.minimum(noise, 0.5 * np.diag(self.products)))

    def learn(self, rise: Array, response: Array, error: Array) -> None:
        """Rescale to a measured response, if it is clear: the slopes are those of a loop that explores."""
        expected = -self.products @ rise / (2 * self.curvature)
        weight = expected / np.maximum(error, 1e-12) ** 2
        if weight @ expected > 25:
            self.products *= np.clip(weight @ response / (weight @ expected), 0.4, 2.5)

    def correction(self, excess: Array, lam: Array) -> tuple[Array, Array]:
        """The cheapest change of weights that removes each excess risk, and the multipliers after it."""
        response = self.products / (2 * self.curvature)  # how far each risk falls as each multiplier rises
        values, vectors = np.linalg.eigh(response)
        if values[-1] <= 0:
            return np.zeros((len(self.exploration), self.to_weights.shape[1])), lam
        root = np.sqrt(np.maximum(values, 1e-3 * values[-1]))[:, None] * vectors.T
        wanted = scipy.optimize.nnls(root, root @ lam + np.linalg.solve(root.T, excess))[0]
        step = np.tensordot(wanted - lam, self.gradients, 1) / (2 * self.curvature)
        length = float(np.linalg.norm(step)) + 1e-300
        share = min(1.0, self.reach / length)
        self.last_length = share * length
        return share * self.exploration @ step @ self.to_weights, lam + share * (wanted - lam)
