"""What a critic is, and generalised advantage estimation (GAE) from its values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.batch import Batch

from .kernels import discounted_sums

# Values of a window miss what it hides of the state, and bias the gradient. Advantages then lean on the rewards.
HIDDEN_STATE_ETA = 0.95


@public(PARTS)
class Critic(ABC):
    """Estimates the advantages, as a rule from values of the whitened states. Subclass it."""

    eta: ClassVar[float] = 0.9  # the GAE weight that suits it: rough values need a large one
    min_batch_size: ClassVar[int] = 16384
    max_paired_states: ClassVar[int] = 0  # up to which its fit uses a rollout's pairs

    def reset(self, states: int, seed: int) -> None:  # noqa: B027
        """Forget what was learned, before the first batch of a run or of a new objective."""

    @abstractmethod
    def fit(self, batch: Batch, rewards: Array, gamma: float, eta: float) -> Array:
        """Learn from a batch with these T × N rewards, and return its `advantages` as one flat array."""


def usual_eta(critic: Critic, prior: PriorKnowledge) -> float:
    """The GAE weight that suits a critic, and what it gets to see."""
    return max(critic.eta, HIDDEN_STATE_ETA) if prior.hidden_state else critic.eta


def advantages(
    batch: Batch, rewards: Array, value: Callable[[Array], Array], gamma: float, eta: float
) -> tuple[Array, Array]:
    """Each step's generalised advantage estimate Σ (γη)^l d[k + l], and the value of the state before it."""
    rollout = batch.rollout
    values = value(batch.all_z).reshape(-1, rewards.shape[1])
    residuals = rewards.astype(np.float32)
    residuals += values[1:] if gamma == 1 else gamma * values[1:]
    residuals -= values[:-1]
    if batch.final_z.size:
        # A time limit cuts the record and not the task, so the state that was reached keeps its value.
        done = rollout.done
        residuals[done] += gamma * (value(batch.final_z) * ~rollout.terminated[done] - values[1:][done])
    if gamma == 1 and not rollout.pairs:
        residuals -= residuals.mean()  # the average reward
    discounted_sums(residuals, rollout.done, float(gamma * eta))
    if pairs := rollout.pairs:  # a partner met the same noise, and knows nothing of this copy's ξ: the best baseline
        residuals[:, :pairs] -= residuals[:, pairs:]
        np.negative(residuals[:, :pairs], out=residuals[:, pairs:])
    return residuals.ravel(), values[:-1].ravel()
