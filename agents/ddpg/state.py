"""All that DDPG learns besides its networks and its replay buffer."""

from dataclasses import dataclass, field

import numpy as np

from cclqr_gym.agents.common.base_class import LearnerState
from cclqr_gym.agents.common.multiplier import MultiplierSearch
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.actor import Actor

from .policies import LinearDDPGPolicy


@dataclass(kw_only=True)
class DDPGState(LearnerState):
    """`prior` is None until the first `learn`. Actors are kept as the policy's `theta`."""

    prior: PriorKnowledge | None = None
    search: MultiplierSearch | None = None
    exploration: Array | None = None  # the standard deviations that a variant's `variance` scales
    reward_scale: tuple[float, float] = (0.0, 1.0)  # what is subtracted from the rewards, and what divides them
    correlation_time: float = 1.0
    epoch_start: int = 0
    recent_steps: list[Array] = field(default_factory=list)  # the mean reward, cost and risks of each since then
    setbacks: int = 0
    stable_actors: list[Array] = field(default_factory=list)
    late_actors: list[Array] = field(default_factory=list)
    epochs: list[tuple[float, Array, Array]] = field(default_factory=list)  # each one's mean reward, risks and actor

    def actor(self, policy: LinearDDPGPolicy) -> Actor:
        """The policy as a sampler takes it."""
        assert self.prior is not None and self.exploration is not None
        return Actor.from_law(*policy.law(), np.diag(self.exploration), self.prior)
