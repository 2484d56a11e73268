"""Run a linear Gaussian actor on an environment, and hand back the samples. A learner sees nothing else."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.prior import PriorKnowledge

from .actor import Actor
from .residuals import Residuals
from .stated import StatedTask

CHUNK = 65536  # samples in one rollout, which then stays in the processor's cache
MAX_NUMBERS = 2**22  # in the states of one rollout, which bounds the memory
BATCH_SHARE = 1 / 60  # of the budget, since a run needs some dozens of updates
MIN_SAMPLES, SAMPLES_PER_FEATURE = 256, 8  # fewer do not determine a quadratic critic
MAX_CORRELATION_TIME = 1e5  # samples cannot tell a slower decay than this from none


def correlation_time(radius: float) -> float:
    """The steps for which a variance remembers its past, in a loop with that spectral radius."""
    return 1 / max(1 - radius**2, 1 / MAX_CORRELATION_TIME)


@dataclass
class Snapshot:
    """A simulator's states, episode ages, divergence bound and random generator."""

    x: Array
    age: Array
    bound: float
    rng: dict[str, Any]


class Listener(Protocol):
    """Hears of a sampler's steps, and may raise to stop them."""

    def step(self, step: dict[str, Any]) -> None:
        """One step of an environment, with the names of Stable-Baselines3's `locals`."""

    def rollout(self, rollout: Rollout) -> None:
        """A whole rollout of a sampler that does not step an environment."""


class Sampler(ABC):
    """A source of rollouts. It says what it can do, so that nothing need ask what it is.

    `taken` counts the steps, and `violations` those that crossed a limit. Trials and batches fit within the `budget`.
    """

    is_cheap = False  # a step costs next to nothing
    can_pair = False  # while it is `paired`, two copies at a time meet the same disturbances
    has_own_copies = False  # it leaves the user's environment alone, and goes on exactly from a `snapshot`
    time_limit: int | None = None  # that of its own copies

    prior: PriorKnowledge
    copies: int
    stated: StatedTask | None = None
    listener: Listener | None = None
    residuals: Residuals | None = None  # which take in every step
    taken = violations = 0
    budget = math.inf
    paired = False

    @property
    def width(self) -> int:
        """The numbers in a state of its rollouts."""
        return len(self.prior.target)

    @property
    def rarity(self) -> float:
        """About the steps from one of the rare, large disturbances to the next, as far as any are known."""
        return 0.0 if self.residuals is None else self.residuals.rarity

    def resize(self, copies: int) -> None:  # noqa: B027
        """Start new episodes in that many copies, if the sampler has its own. Otherwise nothing changes."""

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
        if self.residuals is not None:
            self.residuals.add(rollout, len(self.prior.output_target))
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
