"""Count each episode's violations on an environment that is stepped."""

from typing import Any

import numpy as np

from cclqr_gym.core.validation import Array

VIOLATING_STEPS = "violating_steps"  # in an episode's record, beside a `Monitor`'s "r" and "l"


class EpisodeCounter:
    """The return, the length and the steps across a limit of each copy's episode so far. Make a new one at a reset."""

    def __init__(self, copies: int) -> None:
        self._sums = np.zeros((3, copies))

    def step(self, rewards: Array, crossed: Array | None, dones: Array, infos: list[dict[str, Any]]) -> None:
        """Complete the record in `info["episode"]` of each episode that ends, or make one if no monitor has.

        `crossed` has a row for each copy. An episode in which it was ever None gets no count.
        """
        self._sums[0] += rewards
        self._sums[1] += 1
        self._sums[2] += np.nan if crossed is None else crossed.any(axis=1)
        for copy in np.flatnonzero(dones):
            total, length, violations = self._sums[:, copy].tolist()
            if not np.isnan(violations):
                episode = infos[copy].setdefault("episode", {"r": round(total, 6), "l": int(length)})
                episode[VIOLATING_STEPS] = int(violations)
            self._sums[:, copy] = 0
