"""Which way to step, and how far. A step is in standard deviations of the exploration, for each whitened regressor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import GradientEstimate
from cclqr_gym.core import validation as check
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.batch import RANK, Batch

from .update import Update

# The Gauss-Newton matrix is estimated from this many samples, or so many for each row: more would only take time.
SAMPLES, SAMPLES_PER_ROW = 8192, 20
NOISE_ALLOWANCE = 0.5  # the length of noise that a step may have, on a loop that forgets at once


@public(PARTS)
class Metric(ABC):
    """Turns the gradient into a direction. Subclass it."""

    @abstractmethod
    def direction(self, batch: Batch, estimate: GradientEstimate) -> Array:
        """The inverse metric times `estimate.gradient`, in that array's shape."""


@public(PARTS)
@dataclass(frozen=True)
class Fisher(Metric):
    """The Fisher matrix F, which in the batch's whitened coordinates is the identity."""

    def direction(self, batch: Batch, estimate: GradientEstimate) -> Array:
        return estimate.gradient


@public(PARTS)
@dataclass(frozen=True)
class GaussNewton(Metric):
    """H = mean(g g') with g = advantage·∇log π, plus `damping` times F, as Levenberg and Marquardt add.

    Undamped, the directions in which the advantage is noisiest converge several times more slowly than the rest.
    With `standardise` the advantages in H have unit variance. Without, a step is shorter by their standard deviation.
    """

    damping: float = 1.0
    standardise: bool = True

    def __post_init__(self) -> None:
        check.within("damping", self.damping, 0, np.inf)

    def direction(self, batch: Batch, estimate: GradientEstimate) -> Array:
        size = estimate.gradient.size
        count = min(batch.size, max(SAMPLES, SAMPLES_PER_ROW * size))
        advantages = estimate.advantages[:count]
        unit = float(advantages.std(dtype=float)) or 1.0
        g = ((batch.xi[:, :count] * (advantages / unit))[:, None] * batch.regressors(count)).reshape(size, count)
        unvisited = np.kron(np.eye(len(batch.xi)), np.eye(len(batch.basis)) - batch.basis @ batch.basis.T)
        inverse = np.linalg.inv((g @ g.T).astype(float) / count + unvisited + max(self.damping, RANK) * np.eye(size))
        inverse *= (1 + self.damping) / (
            1 if self.standardise else unit**2
        )  # damping is to turn a step, not shorten it
        return (inverse @ estimate.gradient.ravel()).reshape(estimate.gradient.shape)


@public(PARTS)
class StepRule(ABC):
    """How far to go along the metric's direction. Subclass it."""

    @abstractmethod
    def step_size(self, update: Update, direction: Array) -> float:
        """The multiple of `direction` to add to the actor."""


@public(PARTS)
@dataclass(frozen=True)
class NormalisedStep(StepRule):
    """The paper's √(α / G'F⁻¹G), at which every step has the same divergence α from the last actor."""

    alpha: float = 0.005

    def __post_init__(self) -> None:
        check.within("alpha", self.alpha, 0, np.inf)

    def step_size(self, update: Update, direction: Array) -> float:
        return float(np.sqrt(self.alpha / np.sum(update.estimate.gradient * direction)))


@public(PARTS)
@dataclass(frozen=True)
class NewtonStep(StepRule):
    """A `share` of Newton's step along the direction, and less where its noise would endanger the loop.

    A smaller share averages more noise out of each iterate. No step is longer than the `trust_radius`, since the
    samples say nothing of inputs much further out.
    """

    share: float = 0.4
    trust_radius: float = 1.5

    def __post_init__(self) -> None:
        check.within("share", self.share, 0, np.inf)
        check.within("trust_radius", self.trust_radius, 0, np.inf)

    def step_size(self, update: Update, direction: Array) -> float:
        length, gradient = np.linalg.norm(direction), update.estimate.gradient
        newton = np.sum(gradient * direction) / (2 * update.curvature.principal()[0].max() * length)
        # A random step of length s changes the state's variance by a share of up to 2s·√gain, and the critic's own
        # error grows as that root too.
        gain = update.correlation_time * update.batch.exploration_share
        allowed = NOISE_ALLOWANCE / (1 + gain)
        safe = allowed * length / (update.estimate.error * np.sqrt(gradient.size) + 1e-300)
        return float(min(self.share * newton, safe, self.trust_radius) / length)


def progress(update: Update, step: Array) -> float:
    """The share of the way to the optimum that a step covers, up to that of the usual one."""
    gradient = np.linalg.norm(update.estimate.gradient) + 1e-300
    return float(min(2 * update.curvature.principal()[0].mean() * np.linalg.norm(step) / gradient, NewtonStep.share))
