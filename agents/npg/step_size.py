"""How far to step. A step is measured in standard deviations of the exploration, for each whitened regressor."""

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.core.validation import Array

from .curvature import Curvature

# The share of a full Newton step that is taken. Less averages more noise out of each iterate.
NEWTON_SHARE = 0.4
# A step is at most this long: the samples say nothing of inputs much further out.
TRUST_RADIUS = 1.5
# Sampling noise may move the actor by this over the root of the loop's noise gain, which keeps the loop stable.
NOISE_ALLOWANCE = 0.25
# Even a loop that forgets at once counts as having this gain, so that noise stays limited there too.
MIN_NOISE_GAIN = 0.5
# The critic's own error adds this much to the gradient's variance for each unit of noise gain.
CRITIC_NOISE = 0.25


def fixed_step_size(estimate: GradientEstimate, direction: Array, divergence: float) -> float:
    """The paper's multiple of F⁻¹G, at which every step has the same `divergence` from the last actor."""
    return float(np.sqrt(divergence / np.sum(estimate.gradient * direction)))


def adaptive_step_size(estimate: GradientEstimate, direction: Array, curvature: Curvature, noise_gain: float) -> float:
    """The multiple of `direction` that is a share of the Newton step along it, cut back to what is safe.

    `noise_gain` is the loop's correlation time times the exploration's share of the variance. A random step
    of length s changes the state's variance by a share of up to 2s·sqrt(noise_gain).
    """
    length, gradient = np.linalg.norm(direction), estimate.gradient
    newton = np.sum(gradient * direction) / (2 * curvature.principal()[0].max() * length)
    noise = estimate.error * np.sqrt(gradient.size * (1 + CRITIC_NOISE * noise_gain)) + 1e-300
    safe = NOISE_ALLOWANCE / np.sqrt(max(noise_gain, MIN_NOISE_GAIN)) * length / noise
    return float(min(NEWTON_SHARE * newton, safe, TRUST_RADIUS) / length)


def newton_share(estimate: GradientEstimate, step: Array, curvature: Curvature) -> float:
    """The share of the way to the optimum that a step covers."""
    share = 2 * curvature.principal()[0].mean() * np.linalg.norm(step) / (np.linalg.norm(estimate.gradient) + 1e-300)
    return float(min(share, NEWTON_SHARE))
