"""Run a linear Gaussian actor on an environment, and hand back the samples. A learner sees nothing else."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.prior import PriorKnowledge

from .stated import StatedTask

if TYPE_CHECKING:
    from .announcing import Announcer

CHUNK = 65536  # samples in one rollout, which then stays in the processor's cache
BATCH_SHARE = 1 / 60  # of the budget, since a run needs some dozens of updates
MIN_SAMPLES, SAMPLES_PER_FEATURE = 256, 8  # fewer do not determine a quadratic critic


@dataclass
class Snapshot:
    """A simulator's states, episode ages, divergence bound and random generator."""

    x: Array
    age: Array
    bound: float
    rng: dict[str, Any]


class Sampler(ABC):
    """A source of rollouts. The `announcer` hears of every step, and may raise to stop the collection.

    `taken` counts the steps, and `violations` those that crossed a limit. Trials and batches fit within the `budget`.
    """

    prior: PriorKnowledge
    copies: int
    stated: StatedTask | None = None
    announcer: "Announcer | None" = None
    taken = violations = 0
    budget = math.inf
    paired = False

    @abstractmethod
    def reset(self) -> None:
        """Start new episodes."""

    @abstractmethod
    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        """`steps` steps of every copy, and the ξ of each."""

    def collect(self, actor: Actor, samples: float) -> tuple[Rollout, Array]:
        """At least `samples` steps in all."""
        return self.run(actor, math.ceil(samples / self.copies))

    def affordable(self, samples: float, share: float = BATCH_SHARE) -> float:
        """That many samples, or fewer if they would take more than a share of the budget."""
        n = len(self.prior.target)
        return min(samples, max(share * self.budget, SAMPLES_PER_FEATURE * (n + 1) * (n + 2) / 2, MIN_SAMPLES))

    @abstractmethod
    def restart(self, seed: Any) -> None:
        """Start new episodes, on the noise of this seed."""

    def fork(self, seed: Any) -> "Sampler":
        """A sampler with no time limit that leaves this one undisturbed, if the environment can be copied."""
        return self

    def _count(self, rollout: Rollout) -> None:
        self.taken += rollout.rewards.size
        if (hits := rollout.violations) is not None:
            self.violations += int(hits.sum() if len(hits) == 1 else hits.max(axis=0).sum())

    def snapshot(self) -> Snapshot | None:
        """What `restore` needs to go on exactly from here, if that is possible."""
        return None

    def restore(self, snapshot: Snapshot | None) -> None:  # noqa: B027
        """Go on from a snapshot."""

    def exact_reference(self, delta: Any, affine: bool, exploration: Any) -> ExactReference | None:
        """Exact scores for the log, if the environment has them."""
        return None
