"""Gradients at a finished actor, from fresh samples."""

import math

import numpy as np
import scipy

from cclqr_gym.core.validation import Array

from .actor import Actor
from .estimation.advantages import usual_eta
from .estimation.batch import Batch
from .estimation.gradient import policy_gradient
from .estimation.quadratic_critic import QuadraticCritic
from .multiplier import penalised, violations
from .sampling.base import Sampler

CHUNK = 65536  # samples in one rollout, which then stays in the processor's cache
STATIONARITY_BATCHES = 16  # the first is a burn-in, and so a small part of the whole
MIN_BATCH_SIZE = 512  # fewer samples do not determine a critic
TOLERANCE = 0.02  # of the reward's standard deviation: about what DDPG can reach
MIN_BATCHES = 4  # their scatter shows the gradients' sampling noise
TRUST_RADIUS = 0.5  # over the root of the correlation time: a move this long barely changes the state's spread
MAX_NOISE_SHARE = 0.5  # of a squared gradient is put down to noise, so that a correction stays bounded
CLEAR_RESPONSE = 5  # standard errors, beyond which a measured response is trusted over the gradients
RESCALING = 0.4, 2.5  # one measurement rescales the gradients by no more, since it is noisy too
MIN_EIGENVALUE = 1e-3  # of the largest: constraints that move together must not call for huge opposite multipliers


def is_stationary(sampler: Sampler, actor: Actor, lam: Array | None, affine: bool, steps: int) -> bool:
    """Whether about `steps` fresh samples show that little reward is still to be gained."""
    critic, estimates = QuadraticCritic(), []
    for _ in range(STATIONARITY_BATCHES):
        rollout, xi = sampler.collect(actor, min(max(steps / STATIONARITY_BATCHES, MIN_BATCH_SIZE), CHUNK))
        if rollout.diverged.any():
            return False
        batch = Batch(rollout, xi, sampler.prior.target, affine)
        rewards = rollout.rewards if lam is None else penalised(rollout, lam)
        estimates.append(policy_gradient(batch, critic.fit(batch, rewards, 1.0, usual_eta(critic, sampler.prior))))
    gradient = np.mean([each.gradient for each in estimates[1:]], axis=0)
    curvature = np.mean([np.diag(each.curvature) for each in estimates[1:]])
    return bool(np.sum(gradient**2) <= 4 * curvature * TOLERANCE * rewards.std())


class RiskSensitivity:
    """Each risk's natural gradient at an actor, and the curvature of the penalised reward.

    At the optimum every small move trades cost for risk at the same rate, so rough gradients are enough.
    """

    def __init__(self, sampler: Sampler, actor: Actor, lam: Array, affine: bool, steps: float) -> None:
        assert actor.exploration is not None
        critic, gradients, curvatures, correlation_times = QuadraticCritic(), [], [], []
        size = min(CHUNK, max(steps / MIN_BATCHES, critic.min_batch_size))
        sampler.reset()
        sampler.collect(actor, size)
        for _ in range(2 * math.ceil(steps / size / 2)):
            batch = Batch(*sampler.collect(actor, size), sampler.prior.target, affine)
            rewards = [penalised(batch.rollout, lam), *-violations(batch.rollout, len(lam))]
            found = [
                policy_gradient(batch, critic.fit(batch, reward, 1.0, usual_eta(critic, sampler.prior)))
                for reward in rewards
            ]
            gradients.append([each.gradient for each in found[1:]])
            curvatures.append(max(np.trace(found[0].curvature) / len(actor.weights), found[0].error, 1e-300))
            correlation_times.append(batch.correlation_time)
        self.correlation_time, self.curvature = float(np.median(correlation_times)), float(np.mean(curvatures))
        self.trust_radius = TRUST_RADIUS / np.sqrt(self.correlation_time)  # in deviations of the exploration
        self.last_length = self.trust_radius
        self.gradients = np.mean(gradients, axis=0)
        self.exploration, self.to_weights = actor.exploration, batch.to_weights
        # Sampling noise inflates a gradient's square, so it is taken out.
        self.products = np.einsum("iab,jab->ij", self.gradients, self.gradients)
        noise = np.var(gradients, axis=0, ddof=1).sum(axis=(1, 2)) / len(gradients)
        self.products -= np.diag(np.minimum(noise, MAX_NOISE_SHARE * np.diag(self.products)))

    def rescale(self, rise: Array, response: Array, error: Array) -> None:
        """Rescale to a measured response, if it is clear: the gradients are those of a loop that explores."""
        expected = -self.products @ rise / (2 * self.curvature)
        weight = expected / np.maximum(error, 1e-12) ** 2
        if weight @ expected > CLEAR_RESPONSE**2:
            self.products *= np.clip(weight @ response / (weight @ expected), *RESCALING)

    def correction(self, excess: Array, lam: Array) -> tuple[Array, Array]:
        """The cheapest change of weights that removes each excess risk, and the multipliers after it."""
        response = self.products / (2 * self.curvature)  # how far each risk falls as each multiplier rises
        values, vectors = np.linalg.eigh(response)
        if values[-1] <= 0:
            return np.zeros((len(self.exploration), self.to_weights.shape[1])), lam
        root = np.sqrt(np.maximum(values, MIN_EIGENVALUE * values[-1]))[:, None] * vectors.T
        wanted = scipy.optimize.nnls(root, root @ lam + np.linalg.solve(root.T, excess))[0]
        step = np.tensordot(wanted - lam, self.gradients, 1) / (2 * self.curvature)
        length = float(np.linalg.norm(step)) + 1e-300
        share = min(1.0, self.trust_radius / length)
        self.last_length = share * length
        return share * self.exploration @ step @ self.to_weights, lam + share * (wanted - lam)
