"""What one pass of Algorithm 1 did, and the curves that are logged of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.agents.common.logger import search_scalars
from cclqr_gym.agents.common.multiplier import MultiplierSearch
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import penalised


@dataclass(frozen=True)
class Update:
    """The actor that collected a batch, the batch's mean reward and gradient, and the step that was taken."""

    actor: Actor
    batch: Batch
    reward: float
    estimate: GradientEstimate
    step: Array

    def scalars(self, search: MultiplierSearch | None) -> dict[str, Any]:
        """The curves. The gradient is given in the user's units."""
        batch, exploration, costs = self.batch, self.actor.exploration, self.batch.rollout.quadratic_costs
        assert exploration is not None
        gradient = np.linalg.solve(exploration.T, self.estimate.products @ batch.lift.T)
        return search_scalars(search) | {
            "rollout/return": self.reward + (0.0 if search is None else np.sum(search.lam * search.delta)),
            "rollout/cost": None if costs is None else costs.mean(),
            "rollout/risk": batch.risk,
            "train/gradient_norm": np.linalg.norm(gradient),
            "train/critic_loss": self.estimate.error**2 * batch.size,
            "train/step_size": np.linalg.norm(self.step),
            "train/exploration": np.linalg.norm(exploration) / np.sqrt(len(self.step)),
        }


def plain_scalars(plain: Rollout, search: MultiplierSearch | None) -> dict[str, Any]:
    """The same curves of a rollout without exploration, for where that is too wide to leave them any meaning."""
    assert plain.quadratic_costs is not None and plain.violations is not None
    reward = (
        plain.rewards.mean()
        if search is None
        else penalised(plain, search.lam).mean() + np.sum(search.lam * search.delta)
    )
    return {
        "rollout/return": reward,
        "rollout/cost": plain.quadratic_costs.mean(),
        "rollout/risk": plain.violations.mean(axis=(1, 2)),
    }
