"""What the learners log."""

from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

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
