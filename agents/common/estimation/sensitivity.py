"""How the risks respond to a move of a finished actor, from the policy gradients of fresh samples."""

import math
from dataclasses import replace

import numpy as np

from cclqr_gym.certification.budget import Budget
from cclqr_gym.certification.frontier import LocalFrontier, Point
from cclqr_gym.core.linalg import root
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, MAX_NUMBERS, Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import unpenalised, violations

from .advantages import usual_eta
from .gradient import policy_gradient
from .quadratic_critic import QuadraticCritic
from .smoothing import SmoothedRisks

MAX_STEPS, SHARE = 2e6, 1 / 8  # rough gradients are enough, so they get this small part of a test's steps
CORRELATION_TIMES = 2  # a critic that is fitted to fewer can point the wrong way
# Smoothed risks allow any exploration, so its variance grows with the correlation time beyond this, up to a factor.
FAST_LOOP, MAX_WIDENING = 3.0, 100
MIN_BATCHES = 4  # their scatter shows the gradients' sampling noise
# Over the root of the correlation time, in deviations of the exploration: a move this long barely changes the state's
# variance. The gradients of smoothed risks have little noise, and are trusted further.
TRUST_RADIUS, SMOOTHED_TRUST_RADIUS = 0.5, 2.0


def gradient_frontier(
    sampler: Sampler,
    actor: Actor,
    lam: Array,
    affine: bool,
    budget: Budget,
    correlation_time: float,
    risks: SmoothedRisks | None = None,
) -> LocalFrontier:
    """The frontier at an actor, from each risk's natural gradient and the curvature of the penalised reward."""
    assert actor.exploration is not None
    widening = 1.0 if risks is None else math.sqrt(np.clip(correlation_time / FAST_LOOP, 1, MAX_WIDENING))
    exploring, steps = replace(actor, exploration=widening * actor.exploration), min(SHARE * budget.longest, MAX_STEPS)
    for_slow_loop = CORRELATION_TIMES * min(correlation_time * sampler.copies, MAX_NUMBERS / sampler.width)
    critic, gradients, curvatures, correlation_times = QuadraticCritic(), [], [], []
    size = min(max(CHUNK, for_slow_loop), max(steps / MIN_BATCHES, critic.min_batch_size))
    sampler.reset()
    sampler.collect(exploring, size)
    for _ in range(2 * math.ceil(steps / size / 2)):
        batch = Batch(*sampler.collect(exploring, size), sampler.prior.target, affine)
        rollout, eta = batch.rollout, usual_eta(critic, sampler.prior)
        hits = violations(rollout, len(lam)) if risks is None else [risks.values(rollout, i) for i in np.eye(len(lam))]
        rewards = [unpenalised(rollout) - np.tensordot(lam, hits, 1), *np.negative(hits)]
        of_reward, *of_risks = (policy_gradient(batch, critic.fit(batch, reward, 1.0, eta)) for reward in rewards)
        gradients.append([each.gradient @ batch.to_weights for each in of_risks])
        curvatures.append(max(np.trace(of_reward.curvature) / len(actor.weights), of_reward.error, 1e-300))
        correlation_times.append(batch.correlation_time)

    # The gradients are changes of the weights. This turns them into changes of the input, for their size.
    whitened = np.array(gradients) @ (batch.lift if risks is None else root(risks.moments))
    products = np.einsum("iab,jab->ij", *[whitened.mean(axis=0)] * 2)
    # Sampling noise inflates a gradient's square. Up to half of that is taken out, so that a move stays bounded.
    noise = np.minimum(np.var(whitened, axis=0, ddof=1).sum(axis=(1, 2)) / len(gradients), np.diag(products) / 2)
    newton = 1 / (2 * np.mean(curvatures))
    radius = (TRUST_RADIUS if risks is None else SMOOTHED_TRUST_RADIUS / widening) / np.median(correlation_times) ** 0.5
    return LocalFrontier(
        Point(actor.deterministic(), lam),
        directions=newton * widening * actor.exploration @ np.mean(gradients, axis=0),
        response=newton * (products - np.diag(noise)),
        metric=(newton / radius) ** 2 * products,
    )
