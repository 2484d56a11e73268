"""The linear Gaussian actor that every learner samples with."""

from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.prior import PriorKnowledge


@dataclass(frozen=True)
class Actor:
    """u = operating input + weights·[x - target; 1] + exploration·ξ, with ξ standard normal."""

    weights: Array
    exploration: Array | None

    def moved(self, change: Array) -> "Actor":
        return replace(self, weights=self.weights + change)

    def deterministic(self) -> "Actor":
        """The actor as it is delivered: without exploration."""
        return replace(self, exploration=None)

    def law(self, prior: PriorKnowledge) -> tuple[Array, Array]:
        """K and offset of u = -Kx + offset."""
        K = 0.0 - self.weights[:, :-1]
        return K, prior.operating_input + K @ prior.target + self.weights[:, -1]

    @classmethod
    def from_law(cls, K: Array, offset: Array, exploration: Array | None, prior: PriorKnowledge) -> "Actor":
        return cls(np.column_stack([-K, offset - prior.operating_input - K @ prior.target]), exploration)
