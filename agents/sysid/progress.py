"""What a run has to spend, and how far it has come."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from cclqr_gym.agents.common.serialization import HAD_MORE_FIELDS
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.prior import PriorKnowledge

from .design import ModelOptimum
from .model import Goal, IdentifiedModel
from .rounds import Rounds
from .tuning import Tuning

MAX_ITERATION_SHARE, MAX_ITERATION = 0.1, 2**18  # of the budget, so that little is lost with a crash, and in steps


@dataclass(frozen=True)
class Plan:
    """The goal, the run's steps in all and those `left`. The rest are the learner's settings."""

    goal: Goal
    total: float
    left: float
    least_history: int | None
    exploration: Array | None
    seed: np.random.SeedSequence

    @property
    def done(self) -> float:
        return 1 - self.left / self.total

    @property
    def most(self) -> float:
        return min(MAX_ITERATION_SHARE * self.total, MAX_ITERATION)

    def after(self, steps: float) -> "Plan":
        return replace(self, left=self.left - steps)

    def within(self, samples: float) -> float:
        """That many, or all that are left if few would remain."""
        return self.left if self.left < 1.5 * samples else samples


@dataclass(frozen=True)
class Outlook:
    """What is expected of the controller. The predicted `improvement` is a share of its cost."""

    __pydantic_config__: ClassVar[Any] = HAD_MORE_FIELDS

    cost: float | None = None
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array | None = None
    improvement: float = field(default=np.inf, metadata={"alias": "saving"})
    is_out_of_reach: bool = False

    @classmethod
    def of(cls, estimate: IdentifiedModel, found: ModelOptimum) -> "Outlook":
        return cls(estimate.cost(found.loop), found.loop.risk, found.lam, is_out_of_reach=found.is_out_of_reach)


@dataclass(frozen=True)
class Progress:
    """A run so far, from the weights at its `start`."""

    start: Array
    rounds: Rounds | None = None
    tuning: Tuning | None = None
    outlook: Outlook = field(default_factory=Outlook)

    @property
    def weights(self) -> Array:
        """Of the latest controller."""
        if self.rounds is None:
            return self.start
        return self.rounds.actor.weights if self.tuning is None else self.tuning.weights

    @property
    def tried(self) -> Array:
        """Those of the latest controller that has run, and held the loop."""
        if self.tuning is not None and self.tuning.steps:
            return self.tuning.weights if self.tuning.before is None else self.tuning.before
        return self.start if self.rounds is None or self.rounds.held is None else self.rounds.held

    def earlier(self, prior: PriorKnowledge) -> list[Array]:
        """Those weights and a given start, on the prior's window, as far as they fit it and differ from the latest."""
        known = [self.tried] + [self.start] * bool(self.start.any() and self.start is not self.tried)
        fitting = [prior.lengthened(each, prior.history) for each in known if prior.history_of(each) <= prior.history]
        return [each for each in fitting if not np.array_equal(each, self.weights)]

    @property
    def exploration(self) -> Array | None:
        return None if self.rounds is None else np.diag(self.rounds.widest)
