"""How the risks respond to a move of a finished actor, from fresh samples."""

import math
from dataclasses import replace

import numpy as np
import scipy

from cclqr_gym.agents.common.estimation.advantages import usual_eta
from cclqr_gym.agents.common.estimation.gradient import policy_gradient
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.agents.common.estimation.smoothing import SmoothedRisks
from cclqr_gym.core.linalg import root
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import unpenalised, violations

MAX_STEPS, BUDGET_SHARE = 2e6, 1 / 8  # rough gradients are enough, so they get a small part of the test's budget
# A critic fitted to fewer correlation times than this can point the wrong way. The numbers bound the memory.
CORRELATION_TIMES, MAX_NUMBERS = 2, 2**23
# Smoothed risks allow any exploration, so its variance grows with the correlation time beyond this, up to a factor.
FAST_LOOP, MAX_WIDENING = 3.0, 100
MIN_BATCHES = 4  # their scatter shows the gradients' sampling noise
TRUST_RADIUS = 0.5  # over the root of the correlation time: a move this long barely changes the state's spread
SMOOTHED_TRUST = 4  # times that, where the gradients are those of smoothed risks, and so have little noise
MAX_NOISE_SHARE = 0.5  # of a squared gradient is put down to noise, so that a correction stays bounded
CLEAR_RESPONSE = 5  # standard errors, beyond which a measured response is trusted over the gradients
RESCALING = 0.4, 2.5  # one measurement rescales the gradients by no more, since it is noisy too
MIN_EIGENVALUE = 1e-3  # of the largest: constraints that move together must not call for huge opposite multipliers


class RiskSensitivity:
    """Each risk's natural gradient at an actor, and the curvature of the penalised reward.

    At the optimum every small move trades cost for risk at the same rate, so rough gradients are enough.
    """

    def __init__(
        self,
        sampler: Sampler,
        actor: Actor,
        lam: Array,
        affine: bool,
        budget: float,
        correlation_time: float,
        risks: SmoothedRisks | None = None,
    ) -> None:
        assert actor.exploration is not None
        widening = 1.0 if risks is None else math.sqrt(np.clip(correlation_time / FAST_LOOP, 1, MAX_WIDENING))
        exploration = widening * actor.exploration
        actor, steps = replace(actor, exploration=exploration), float(np.clip(BUDGET_SHARE * budget, 1, MAX_STEPS))
        for_slow_loop = min(CORRELATION_TIMES * correlation_time * sampler.copies, MAX_NUMBERS / actor.weights.shape[1])
        critic, gradients, curvatures, correlation_times = QuadraticCritic(), [], [], []
        size = min(max(CHUNK, for_slow_loop), max(steps / MIN_BATCHES, critic.min_batch_size))
        sampler.reset()
        sampler.collect(actor, size)
        for _ in range(2 * math.ceil(steps / size / 2)):
            batch = Batch(*sampler.collect(actor, size), sampler.prior.target, affine)
            rollout = batch.rollout
            hits = (
                violations(rollout, len(lam))
                if risks is None
                else [risks.values(rollout, one) for one in np.eye(len(lam))]
            )
            rewards = [unpenalised(rollout) - np.tensordot(lam, hits, 1), *np.negative(hits)]
            found = [
                policy_gradient(batch, critic.fit(batch, reward, 1.0, usual_eta(critic, sampler.prior)))
                for reward in rewards
            ]
            gradients.append([each.gradient @ batch.to_weights for each in found[1:]])
            curvatures.append(max(np.trace(found[0].curvature) / len(actor.weights), found[0].error, 1e-300))
            correlation_times.append(batch.correlation_time)
        self.correlation_time, self.curvature = float(np.median(correlation_times)), float(np.mean(curvatures))
        self.trust_radius = TRUST_RADIUS / np.sqrt(self.correlation_time)  # in deviations of the exploration
        self.trust_radius *= 1 if risks is None else SMOOTHED_TRUST / widening
        self.last_length = self.trust_radius
        # The gradients are changes of the weights. This turns them into changes of the input, for their size.
        self.exploration, self.visited = exploration, batch.lift if risks is None else root(risks.moments)
        self.gradients, whitened = np.mean(gradients, axis=0), np.array(gradients) @ self.visited
        # Sampling noise inflates a gradient's square, so it is taken out.
        self.products = np.einsum("iab,jab->ij", *[whitened.mean(axis=0)] * 2)
        noise = np.var(whitened, axis=0, ddof=1).sum(axis=(1, 2)) / len(gradients)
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
            return np.zeros(self.gradients.shape[1:]), lam
        half = np.sqrt(np.maximum(values, MIN_EIGENVALUE * values[-1]))[:, None] * vectors.T
        wanted = scipy.optimize.nnls(half, half @ lam + np.linalg.solve(half.T, excess))[0]
        step = np.tensordot(wanted - lam, self.gradients, 1) / (2 * self.curvature)
        length = float(np.linalg.norm(step @ self.visited)) + 1e-300
        share = min(1.0, self.trust_radius / length)
        self.last_length = share * length
        return share * self.exploration @ step, lam + share * (wanted - lam)
