"""What a run has to spend, and how far it has come."""

from dataclasses import dataclass, field, replace

import numpy as np

from cclqr_gym.core.validation import Array

from .design import Design
from .estimate import Estimate, Goal
from .rounds import Rounds
from .tuning import Tuning

MAX_ITERATION_SHARE, MAX_ITERATION = 0.1, 2**18  # of the budget, so that little is lost with a crash, and in steps


@dataclass(frozen=True)
class Plan:
    """The goal, the run's steps in all and those `left`, and the final test's. The rest are the learner's settings."""

    goal: Goal
    total: float
    left: float
    test_budget: float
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
    """What is expected of the controller. `saving` and `margin_price` are shares of its cost."""

    cost: float | None = None
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array | None = None
    saving: float = np.inf
    margin_price: float = 0.0
    is_out_of_reach: bool = False

    @classmethod
    def of(cls, estimate: Estimate, found: Design) -> "Outlook":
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
        if self.tuning is not None:
            return self.tuning.weights if self.tuning.before is None else self.tuning.before
        return self.start if self.rounds is None or self.rounds.held is None else self.rounds.held

    @property
    def exploration(self) -> Array | None:
        return None if self.rounds is None else np.diag(self.rounds.widest)
