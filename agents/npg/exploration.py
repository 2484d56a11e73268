"""How much to explore, and in which directions."""

from dataclasses import replace

import numpy as np

from cclqr_gym.core.validation import Array

from .iterate import Iterate

# Exploration may cost this share of the reward's standard deviation. Less would drown the gradient in noise.
EXPLORATION_COST = 0.15
# That allowance falls fast while exploration causes the violations, and recovers slowly, so that it does not cycle.
DECAY, RECOVERY, MIN_SCALE = 0.7, 1.1, 1e-6
# An update goes half of the way, in the logarithm, and by a factor of 2 at most: the curvature is noisy.
EXPONENT, MAX_GROWTH = 0.25, 2.0
MAX_SMOOTHED_GROWTH = 16.0  # where too much does no harm. A start's can be a millionth of what is needed


def adapt_exploration(iterate: Iterate, reward_std: float, largest: Array, dominates: bool) -> None:
    """Move the exploration towards the same affordable cost in every direction, within `largest` on each input.

    The covariance then tends to a multiple of the inverse curvature, which makes the natural gradient
    Newton's direction. It shrinks while it `dominates` the signal of a constraint.
    """
    exploration, scale = iterate.actor.exploration, iterate.exploration_scale
    assert exploration is not None
    values, vectors = iterate.curvature.principal()
    scale = max(DECAY * scale, MIN_SCALE) if dominates else min(1.0, RECOVERY * scale)
    wanted = scale * EXPLORATION_COST * reward_std / len(values)
    most = MAX_GROWTH if iterate.risks is None else MAX_SMOOTHED_GROWTH
    growth = np.clip((wanted / values) ** EXPONENT, 1 / most, most) if wanted > 0 else np.ones(len(values))
    stretch = vectors * growth @ vectors.T
    stretch *= min(1.0, (largest / np.linalg.norm(exploration @ stretch, axis=1)).min())
    iterate.actor = replace(iterate.actor, exploration=exploration @ stretch)
    iterate.curvature, iterate.exploration_scale = iterate.curvature.stretched(stretch), scale
