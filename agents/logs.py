"""What the learners log."""

from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

from cclqr_gym.validation import Array

from .batch import Batch, Estimate
from .multiplier import MultiplierSearch


def record(logger: Logger, scalars: dict[str, Any]) -> None:
    """Log each value. One that has an entry for each of several constraints becomes key_1, key_2, ..."""
    for key, value in scalars.items():
        if value is not None:
            entries = np.ravel(value).tolist()
            for i, entry in enumerate(entries):
                logger.record(key if len(entries) == 1 else f"{key}_{i + 1}", entry)


def search_scalars(search: MultiplierSearch | None) -> dict[str, Any]:
    """The curves of the search for a delta, if there is one."""
    return {} if search is None else {"multiplier/lam": search.lam, "multiplier/risk_without_exploration": search.risk}


def update_scalars(
    batch: Batch, found: Estimate, step: Array, exploration: Array, reward: float, search: MultiplierSearch | None
) -> dict[str, Any]:
    """The curves of one policy-gradient update. The gradient is given in the user's units."""
    costs = batch.rollout.quadratic_costs
    return search_scalars(search) | {
        "rollout/return": reward + (0.0 if search is None else np.sum(search.lam * search.delta)),
        "rollout/cost": None if costs is None else costs.mean(),
        "rollout/risk": batch.risk,
        "train/gradient_norm": np.linalg.norm(np.linalg.solve(exploration.T, found.products @ batch.lift.T)),
        "train/critic_loss": found.error**2 * batch.size,
        "train/step_size": np.linalg.norm(step),
        "train/exploration": np.linalg.norm(exploration) / np.sqrt(len(step)),
    }
