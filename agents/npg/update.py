"""What one pass of Algorithm 1 measured, and the curves that are logged of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batch import Batch

from .curvature import Curvature


@public(PARTS)
@dataclass(frozen=True)
class Update:
    """The `actor` that collected a `batch`, the `estimate` from that, and the `number` of updates before it.

    `curvature` is the estimate's, blended with earlier ones. `correlation_time` is the loop's, in steps; it is 0
    where episodes terminate, since such a loop is never stationary.
    """

    number: int
    actor: Actor
    batch: Batch
    estimate: GradientEstimate
    curvature: Curvature
    correlation_time: float

    def scalars(self, step: Array) -> dict[str, Any]:
        """The curves. The gradient is given in the user's units."""
        exploration = self.actor.exploration
        assert exploration is not None
        gradient = np.linalg.solve(exploration.T, self.estimate.products @ self.batch.lift.T)
        return {
            "train/gradient_norm": np.linalg.norm(gradient),
            "train/critic_loss": self.estimate.error**2 * self.batch.size,
            "train/step_size": np.linalg.norm(step),
            "train/exploration": np.linalg.norm(exploration) / np.sqrt(len(step)),
        }
