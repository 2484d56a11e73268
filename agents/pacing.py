"""How far to step and how much to explore, from the curvature that the samples show."""

from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym.validation import Array

from .batch import Estimate
from .sampling import Actor

# The share of a full Newton step that is taken. Less averages more noise out of each iterate.
NEWTON_SHARE = 0.4
# A step moves the input by at most this many standard deviations of the exploration.
TRUST_RADIUS = 1.5
# Sampling noise may move it by this over the root of the loop's fragility, which keeps the loop stable.
NOISE_ALLOWANCE = 0.25
# Exploration may cost this share of the reward's standard deviation.
EXPLORATION_COST = 0.15


@dataclass
class Pace:
    """A running estimate of the reward's curvature in ξ, which is the cost of exploring in each direction."""

    curvature: Array
    error: float = np.inf
    appetite: float = 1.0  # the share of the affordable exploration that is used

    def observe(self, estimate: Estimate) -> None:
        """Blend in a batch, by precision. Older batches fade, since the actor has moved on."""
        old, new = 1.4 * self.error**2, estimate.error**2 + 1e-300
        weight = 1.0 if old == np.inf else max(old / (old + new), 0.1)
        self.curvature = self.curvature + weight * (estimate.curvature - self.curvature)
        self.error = float(np.sqrt(weight * new))

    def curvatures(self) -> tuple[Array, Array]:
        """The principal curvatures, erring high while they are uncertain, and their directions."""
        values, vectors = np.linalg.eigh(self.curvature)
        return np.maximum(values, 0) + self.error, vectors

    def step(self, estimate: Estimate, direction: Array, fragility: float) -> Array:
        """`direction`, scaled to a share of the Newton step along it, and cut back to what is safe.

        `fragility` is the loop's memory times the exploration's share of the variance. A random step
        of length s changes the state's variance by a share of up to 2s·sqrt(fragility).
        """
        length, gradient = np.linalg.norm(direction), estimate.gradient
        newton = np.sum(gradient * direction) / (2 * self.curvatures()[0].max() * length)
        noise = estimate.error * np.sqrt(gradient.size * (1 + fragility / 4)) + 1e-300  # the critic's too
        safe = NOISE_ALLOWANCE / np.sqrt(max(fragility, 0.5)) * length / noise
        return direction / length * min(NEWTON_SHARE * newton, safe, TRUST_RADIUS)

    def progress(self, estimate: Estimate, step: Array) -> float:
        """The share of the way to the optimum that a step covers."""
        share = 2 * self.curvatures()[0].mean() * np.linalg.norm(step) / (np.linalg.norm(estimate.gradient) + 1e-300)
        return float(min(share, NEWTON_SHARE))

    def reshaped(self, actor: Actor, reward_std: float, largest: Array, swamped: bool) -> Actor:
        """The actor, with its exploration moved towards the same affordable cost in every direction.

        The covariance then tends to a multiple of the inverse curvature, which makes the natural
        gradient Newton's direction. It shrinks while it has `swamped` the signal of a constraint.
        """
        assert actor.exploration is not None
        values, vectors = self.curvatures()
        self.appetite = max(0.7 * self.appetite, 1e-6) if swamped else min(1.0, 1.1 * self.appetite)
        wanted = self.appetite * EXPLORATION_COST * reward_std / len(values)
        growth = np.clip((wanted / values) ** 0.25, 0.5, 2.0) if wanted > 0 else np.ones(len(values))
        stretch = vectors * growth @ vectors.T
        stretch *= min(1.0, (largest / np.linalg.norm(actor.exploration @ stretch, axis=1)).min())
        self.curvature = stretch @ self.curvature @ stretch
        self.error *= float(np.linalg.norm(stretch, 2)) ** 2
        return replace(actor, exploration=actor.exploration @ stretch)
