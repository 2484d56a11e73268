"""Run a linear Gaussian actor on an environment, and hand back the samples. A learner sees nothing else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.prior import PriorKnowledge

# Called after each vector step, with a function that makes the step's `locals` for callbacks.
OnStep = Callable[[Callable[[], dict[str, Any]]], None]


@dataclass
class Snapshot:
    """A simulator's states, episode ages, divergence bound and random generator."""

    x: Array
    age: Array
    bound: float
    rng: dict[str, Any]


class Sampler(ABC):
    """A source of rollouts. `on_step` hears of every step, and may raise to stop the collection."""

    prior: PriorKnowledge
    copies: int
    on_step: OnStep | None = None
    taken = 0

    @abstractmethod
    def reset(self) -> None:
        """Start new episodes."""

    @abstractmethod
    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        """`steps` steps of every copy, and the ξ of each."""

    def collect(self, actor: Actor, samples: float) -> tuple[Rollout, Array]:
        """At least `samples` steps in all."""
        return self.run(actor, math.ceil(samples / self.copies))

    def fork(self, seed: Any) -> "Sampler":
        """A sampler with no time limit that leaves this one undisturbed, if the environment can be copied."""
        return self

    def snapshot(self) -> Snapshot | None:
        """What `restore` needs to go on exactly from here, if that is possible."""
        return None

    def restore(self, snapshot: Snapshot | None) -> None:  # noqa: B027
        """Go on from a snapshot."""

    def exact_reference(self, delta: Any, affine: bool, exploration: Any) -> ExactReference | None:
        """Exact scores for the log, if the environment has them."""
        return None
