"""A running estimate of the reward's curvature, which sizes both the steps and the exploration."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.core.validation import Array

# The old estimate's variance grows by this factor at each update, since the actor has moved on.
FORGETTING = 1.4


@dataclass(frozen=True)
class Curvature:
    """The curvature in ξ, which is the cost of exploring in each direction, and the standard error of an entry."""

    matrix: Array
    error: float = np.inf

    def updated(self, estimate: GradientEstimate) -> "Curvature":
        """Blended with a batch's own, by precision."""
        old, new = FORGETTING * self.error**2, estimate.error**2 + 1e-300
        weight = 1.0 if old == np.inf else old / (old + new)
        return Curvature(self.matrix + weight * (estimate.curvature - self.matrix), float(np.sqrt(weight * new)))

    def principal(self) -> tuple[Array, Array]:
        """The principal curvatures, erring high while they are uncertain, and their directions."""
        values, vectors = np.linalg.eigh(self.matrix)
        return np.maximum(values, 0) + self.error, vectors

    def stretched(self, stretch: Array) -> "Curvature":
        """The curvature once the exploration has been multiplied by a symmetric matrix."""
        return Curvature(stretch @ self.matrix @ stretch, self.error * float(np.linalg.norm(stretch, 2)) ** 2)
