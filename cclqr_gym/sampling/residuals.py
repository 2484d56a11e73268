"""How rare the large disturbances are that a sampler has met, so that a test can be long enough to meet them too."""

from dataclasses import dataclass, field

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout

BLOCK = 2048  # steps that are regressed together. Few enough to follow a plant that is not linear
ROUND_OFF = 1e-5  # of an output's size: a smaller residual may be that of single precision


@dataclass
class Residuals:
    """For each output, the sums of the powers 0 to 3 of its squared residual, less 1.

    A residual is what a regression on the state and the input leaves of the next output, in its standard deviations.
    """

    sums: Array = field(default_factory=lambda: np.zeros((4, 1)))

    def __post_init__(self) -> None:
        self._waiting: list[tuple[Array, Array]] = []  # not a field, and so not saved

    def add(self, rollout: Rollout, outputs: int) -> None:
        """Take in a rollout whose states begin with that many outputs."""
        known = np.vstack([rollout.before(), rollout.actions.reshape(len(rollout.actions), -1)])
        if self._waiting and self._waiting[0][0].shape[1] != len(known):  # the window has changed
            self._regress()
        kept = ~rollout.diverged.ravel()
        self._waiting.append((known.T[kept], rollout.after()[:outputs].T[kept]))
        if sum(len(rows) for rows, _ in self._waiting) >= BLOCK:
            self._regress()

    @property
    def rarity(self) -> float:
        """The squared skewness of the squared residuals: 8 for a Gaussian, and N if a large one comes once in N."""
        self._regress()
        count, _, second, third = self.sums
        return float(np.max(count * third**2 / (second**3 + 1e-300)))

    def _regress(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting or sum(len(rows) for rows, _ in waiting) <= 2 * waiting[0][0].shape[1] + 2:
            return
        known, after = (np.vstack(parts) for parts in zip(*waiting, strict=True))
        known, centred = (known - known.mean(axis=0)) / (known.std(axis=0) + 1e-300), after - after.mean(axis=0)
        residuals = centred - known @ np.linalg.lstsq(known, centred, rcond=ROUND_OFF**2)[0]
        is_noisy = (size := residuals.std(axis=0)) > ROUND_OFF * np.abs(after).max(axis=0)
        excess = (residuals / np.where(is_noisy, size, np.inf)) ** 2 - 1
        self.sums = self.sums + is_noisy * np.array([(excess**power).sum(axis=0) for power in range(4)])
