"""How much to explore, and in which directions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array

from .iterate import Iterate
from .update import Update

# The allowance falls fast while exploration causes the violations, and recovers slowly, so that it does not cycle.
DECAY, RECOVERY, MIN_SCALE = 0.7, 1.1, 1e-6
MAX_GROWTH = 2.0  # in one update, since the curvature is noisy
MAX_SMOOTHED_GROWTH = 16.0  # where too much does no harm. A start's can be a millionth of what is needed


@public(PARTS)
class ExplorationRule(ABC):
    """How the exploration changes. Subclass it. One that `is_fixed` is part of the objective, as in the paper."""

    is_fixed: ClassVar[bool] = False

    @abstractmethod
    def stretch(self, update: Update, iterate: Iterate, reward_scale: float) -> Array | float:
        """The number, or the symmetric matrix, by which to multiply `iterate.actor.exploration`.

        `reward_scale` is the size of reward beside which the exploration's cost is to be judged.
        """


@public(PARTS)
@dataclass(frozen=True)
class FixedExploration(ExplorationRule):
    """The given exploration throughout or, if neither the learner nor the problem is given one, N(0, I)."""

    is_fixed: ClassVar[bool] = True

    def stretch(self, update: Update, iterate: Iterate, reward_scale: float) -> float:
        return 1.0


@public(PARTS)
@dataclass(frozen=True)
class AdaptiveExploration(ExplorationRule):
    """Towards the same cost in every direction, and in all this `share` of the reward's scale.

    The covariance then tends to a multiple of the inverse curvature, which makes the natural gradient Newton's
    direction. It shrinks while it causes the violations that a multiplier is to learn from.
    """

    share: float = 0.15

    def __post_init__(self) -> None:
        check.within("share", self.share, 0, np.inf)

    def stretch(self, update: Update, iterate: Iterate, reward_scale: float) -> Array:
        search, scale, is_smoothed = iterate.search, iterate.exploration_scale, iterate.risks is not None
        dominates = not is_smoothed and search is not None and search.exploration_dominates(update.batch.risk)
        iterate.exploration_scale = scale = max(DECAY * scale, MIN_SCALE) if dominates else min(1.0, RECOVERY * scale)
        values, vectors = iterate.curvature.principal()
        wanted = scale * self.share * reward_scale / len(values)
        most = MAX_SMOOTHED_GROWTH if is_smoothed else MAX_GROWTH
        # A cost is a square, so this goes half of the way in the logarithm.
        growth = np.clip((wanted / values) ** (1 / 4), 1 / most, most) if wanted > 0 else np.ones(len(values))
        return vectors * growth @ vectors.T
