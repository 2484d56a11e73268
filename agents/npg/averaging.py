"""The delivered actor is an average of the iterates, which removes most of their sampling noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
import scipy

from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array

from .curvature import Curvature
from .update import Update

SIGNIFICANT = 2.0  # standard errors: the one confidence behind NPG's judgements of its own samples
# Iterates follow the noise in smoothed risks for some eight updates, unseen by the gradient. Their mean then has about
# four latest weights' worth of their scatter. That lies nearly all in one direction, and so is trebled to be safe.
WANDERING = 12
FLATTEST = 0.02  # a curvature that is not significant is taken to be as little as this share of its standard error
BEST = 10  # the paper's number of iterates to average


@public(PARTS)
@dataclass
class IterateAverage:
    """Means over the run, in which a sample's weight is its position to the given power.

    Unlike a mean of the second half, this needs no end to be known, so a run can be stopped and resumed.
    """

    power: float
    transient: bool  # until the first gradient that is mostly noise, only the latest iterate counts
    samples: int = 0
    span: int = 0  # the samples since then
    means: dict[str, Array] = field(default_factory=dict)
    variance: float = 0.0  # of one entry of the mean gradient
    best: list[tuple[float, Array]] = field(default_factory=list)
    latest_weight: float = 1.0

    def add(self, size: int, reward: float, error: float, **values: Array) -> None:
        """Take in an iterate's `weights`, `gradient` and so on, as measured on a batch of `size` samples."""
        earlier = 0 if self.transient else self.span
        self.transient = self.transient and bool(np.mean(values["gradient"] ** 2) > (SIGNIFICANT * error) ** 2)
        self.samples, self.span = self.samples + size, earlier + size
        weight = 1 - (earlier / self.span) ** (self.power + 1)
        self.means = {
            key: np.asarray((1 - weight) * self.means.get(key, 0.0) + weight * value) for key, value in values.items()
        }
        self.latest_weight = weight
        self.variance = (1 - weight) ** 2 * self.variance + (weight * error) ** 2
        self.best = sorted([*self.best, (reward, values["weights"])], key=lambda pair: -pair[0])[:BEST]

    def forget_returns(self) -> None:
        """Let any later iterate outrank the `best`, whose returns were under other multipliers."""
        self.best = [(-np.inf, weights) for _, weights in self.best]

    def suboptimality(self, curvature: Curvature, is_unshaped: bool) -> float:
        """The reward that the mean iterate gives away, through the gradient left and the noise in it.

        With few weights the noise's part scatters widely, so it is raised until twice the result is seldom too little.
        An exploration that `is_unshaped` by the curvature may leave one direction's far below its own error.
        """
        gradient, (values, vectors) = self.means["gradient"], np.linalg.eigh(curvature.matrix)
        allowance = max(
            scipy.special.chdtri(gradient.size, scipy.special.ndtr(-SIGNIFICANT)) / (2 * gradient.size), 1.0
        )
        squares = np.sum((vectors.T @ gradient) ** 2 + allowance * self.variance, axis=1)
        wandering = WANDERING * self.latest_weight * self.means.get("scatter", 0.0)
        least = curvature.error + 1e-300
        values = (
            np.maximum(values - SIGNIFICANT * least, FLATTEST * least) if is_unshaped else np.maximum(values, least)
        )
        return float(np.sum(squares / (4 * values)) + wandering)


@public(PARTS)
class Averaging(ABC):
    """Which actor is delivered. Subclass it."""

    def observe(self, update: Update) -> None:  # noqa: B027
        """Take note of `update.actor.weights`, if more is needed than an `IterateAverage` keeps."""

    @abstractmethod
    def weights(self, average: IterateAverage, latest: Array) -> Array:
        """The weights to deliver. It may be asked many times between updates."""


@public(PARTS)
@dataclass(frozen=True)
class TailAverage(Averaging):
    """The mean of the iterates after the first descent, in which later ones weigh more."""

    def weights(self, average: IterateAverage, latest: Array) -> Array:
        return average.means["weights"]


@public(PARTS)
@dataclass(frozen=True)
class BestAverage(Averaging):
    """The paper's choice: the mean of the ten iterates with the highest sampled return."""

    def weights(self, average: IterateAverage, latest: Array) -> Array:
        return np.mean([weights for _, weights in average.best], axis=0)


@public(PARTS)
@dataclass(frozen=True)
class LastIterate(Averaging):
    """No averaging."""

    def weights(self, average: IterateAverage, latest: Array) -> Array:
        return latest
