"""Laws of the disturbance w = matrix·d, which is independent from step to step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import accumulated_covariance, factor, held_input
from cclqr_gym.core.normals import standard_normal
from cclqr_gym.core.validation import Array

MAX_COVARIANCES = 5_000_000  # numbers in a mixture's, each of which a file may give as one
GAUSSIAN_SKEWNESS = math.sqrt(8)  # of a squared normal
LEAST_EXCESS = 0.5  # of Student's degrees of freedom over 6, at which the cost's interval was seen to keep its coverage


@public("cclqr_gym.noise")
class Noise(check.Frozen, ABC):
    """A law of d, and the matrix that carries it into the state.

    A subclass names its `law` and its file `keys` (attributes, and arguments of its constructor),
    passes the moments of d to this constructor, and implements `draw`.
    """

    law: ClassVar[str]
    keys: ClassVar[tuple[str, ...]]
    optional_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, mean: Array, covariance: Array, matrix: ArrayLike | None) -> None:
        check.require_small("the noise", size := len(mean))
        self.matrix = np.eye(size) if matrix is None else check.matrix("noise.matrix", matrix, None, size)
        check.require_small("noise.matrix", len(self.matrix), "rows")
        self.mean = mean
        self.covariance = covariance
        self.w_mean = self.matrix @ mean
        self.w_covariance = self.matrix @ covariance @ self.matrix.T

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """`count` draws of d, as columns."""

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """`count` draws of w, as columns."""
        return self.matrix @ self.draw(rng, count)

    def cost_skewness(self) -> float:
        """The largest skewness of a squared entry of d, by which the mean of a cost is slow to become normal."""
        return GAUSSIAN_SKEWNESS

    def discretised(self, A: Array, dt: float) -> "Noise":
        """The disturbance of dx/dt = Ax + w as the sampled plant meets it: d is held over each step."""
        arguments = {key: getattr(self, key) for key in self.keys + self.optional_keys}
        return type(self)(**arguments, matrix=held_input(A, dt)[1] @ self.matrix)

    def to_dict(self) -> dict[str, Any]:
        """The `noise` table of a problem file."""
        keys = (*self.keys, *self.optional_keys, "matrix")
        return {"law": self.law} | {key: np.asarray(getattr(self, key)).tolist() for key in keys}


def _moments(covariance: ArrayLike, mean: ArrayLike) -> tuple[Array, Array]:
    checked = check.semidefinite("noise.covariance", covariance, None)
    return check.vector("noise.mean", mean, len(checked), repeat=True), checked


@public("cclqr_gym.noise")
class Gaussian(Noise):
    """d ~ N(mean, covariance). The covariance may be singular."""

    law, keys, optional_keys = "gaussian", ("covariance",), ("mean",)

    def __init__(self, covariance: ArrayLike, *, mean: ArrayLike = 0.0, matrix: ArrayLike | None = None) -> None:
        super().__init__(*_moments(covariance, mean), matrix)
        self._factor = factor(self.covariance)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._factor @ standard_normal(rng, self._factor.shape[1], count) + self.mean[:, None]

    @cached_property
    def _w_factor(self) -> Array:
        return self.matrix @ self._factor

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        w = self._w_factor @ standard_normal(rng, self._factor.shape[1], count).astype(float)
        return w + self.w_mean[:, None] if self.mean.any() else w

    def discretised(self, A: Array, dt: float) -> Noise:
        """In continuous time the noise is white, and `covariance` is its intensity."""
        root = factor(accumulated_covariance(A, self.w_covariance, dt))
        return Gaussian(root @ root.T, mean=held_input(A, dt)[1] @ self.w_mean)


@public("cclqr_gym.noise")
class StudentT(Noise):
    """Multivariate Student's t with `dof` > 2 degrees of freedom, scaled to have the given covariance."""

    law, keys, optional_keys = "student_t", ("covariance", "dof"), ("mean",)

    def __init__(
        self, covariance: ArrayLike, dof: float, *, mean: ArrayLike = 0.0, matrix: ArrayLike | None = None
    ) -> None:
        super().__init__(*_moments(covariance, mean), matrix)
        self.dof = check.number("noise.dof", dof)
        if self.dof <= 2:
            raise InputError(f"noise.dof must exceed 2, or the cost is infinite, but found {self.dof:g}")
        self._factor = factor(self.covariance)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        normal = self._factor @ standard_normal(rng, self._factor.shape[1], count)
        return normal * np.sqrt((self.dof - 2) / rng.chisquare(self.dof, count)) + self.mean[:, None]

    def cost_skewness(self) -> float:
        if self.dof <= 4:  # the square has no variance
            return math.inf
        # Up to 6 it has no third moment either, and converges no faster than it does just above that.
        dof = max(self.dof, 6 + LEAST_EXCESS * min(1, (self.dof - 4) / 2))
        ratio = dof - 2
        return _skewness(1, 3 * ratio / (dof - 4), 15 * ratio**2 / ((dof - 4) * (dof - 6)))


@public("cclqr_gym.noise")
class Mixture(Noise):
    """d ~ N(means[i], covariances[i]) with probability weights[i]."""

    law, keys = "mixture", ("weights", "means", "covariances")

    def __init__(
        self, weights: ArrayLike, means: ArrayLike, covariances: Any, *, matrix: ArrayLike | None = None
    ) -> None:
        self.weights = p = check.vector("noise.weights", weights, None)
        if p.min() < 0 or abs(p.sum() - 1) > 1e-6:
            raise InputError(f"noise.weights must be non-negative and sum to 1, but found {p.tolist()}")
        check.require_small("noise.weights", len(p))
        self.means = check.matrix("noise.means", means, len(p), None)
        check.require_small("noise.means", size := self.means.shape[1], "columns")
        if (values := len(p) * size**2) > MAX_COVARIANCES:
            raise InputError(f"noise.covariances stand for {values:,} numbers, but the limit is {MAX_COVARIANCES:,}")
        if isinstance(covariances, np.ndarray) and covariances.ndim == 3 and not _is_stack(covariances, len(p)):
            covariances = np.moveaxis(covariances, -1, 0)  # MATLAB stacks matrices along the last axis
        if not isinstance(covariances, list | tuple | np.ndarray) or len(covariances) != len(p):
            raise InputError(f"noise.covariances must list {len(p)} covariances, one for each weight")
        self.covariances = np.array([check.semidefinite("noise.covariances", c, size) for c in covariances])
        self._factors = [factor(covariance) for covariance in self.covariances]
        mean = p @ self.means
        between = (self.means - mean).T * p @ (self.means - mean)
        super().__init__(mean, np.tensordot(p, self.covariances, 1) + between, matrix)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        component = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(count), side="right")
        normal = standard_normal(rng, len(self.mean), count)
        d = np.zeros(normal.shape)
        for i, (mean, root) in enumerate(zip(self.means, self._factors, strict=True)):
            d += (component == i) * (root @ normal[: root.shape[1]] + mean[:, None])
        return d

    def cost_skewness(self) -> float:
        mean, variance = (self.means - self.mean) ** 2, np.einsum("kii->ki", self.covariances)
        fourth = mean**2 + 6 * mean * variance + 3 * variance**2
        sixth = mean**3 + 15 * mean**2 * variance + 45 * mean * variance**2 + 15 * variance**3
        return _skewness(*(self.weights @ moment for moment in (mean + variance, fourth, sixth)))


def _is_stack(matrices: Array, count: int) -> bool:
    """Whether there are `count` symmetric matrices along the first axis."""
    mirrored = matrices.swapaxes(1, 2)
    return len(matrices) == count and mirrored.shape == matrices.shape and np.allclose(matrices, mirrored, atol=0)


@public("cclqr_gym.noise")
class Uniform(Noise):
    """Each entry of d is uniform between `low` and `high`, independently of the others."""

    law, keys = "uniform", ("low", "high")

    def __init__(self, low: ArrayLike, high: ArrayLike, *, matrix: ArrayLike | None = None) -> None:
        size = max(check.array("noise.low", low).size, check.array("noise.high", high).size)
        check.require_small("the noise", size)
        self.low = check.vector("noise.low", low, size, repeat=True)
        self.high = check.vector("noise.high", high, size, repeat=True)
        if (self.low > self.high).any():
            raise InputError("noise.low must not exceed noise.high")
        super().__init__((self.low + self.high) / 2, np.diag((self.high - self.low) ** 2 / 12), matrix)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.low[:, None] + (self.high - self.low)[:, None] * rng.random((len(self.low), count))


@public("cclqr_gym.noise")
class Recorded(Noise):
    """d is a row of `samples`, drawn with replacement."""

    law, keys = "recorded", ("samples",)

    def __init__(self, samples: ArrayLike, *, matrix: ArrayLike | None = None) -> None:
        self.samples = check.matrix("noise.samples", samples, None, None)
        check.require_small("noise.samples", self.samples.shape[1], "columns")
        if len(self.samples) < 2:
            raise InputError("noise.samples needs at least two rows, one for each recorded step")
        covariance = np.atleast_2d(np.cov(self.samples, rowvar=False, bias=True))
        super().__init__(self.samples.mean(axis=0), covariance, matrix)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.samples.take(rng.integers(len(self.samples), size=count), axis=0).T

    def cost_skewness(self) -> float:
        squares = (self.samples - self.mean) ** 2
        return _skewness(*((squares**power).mean(axis=0) for power in (1, 2, 3)))


def _skewness(first: Any, second: Any, third: Any) -> float:
    """The largest skewness of quantities with these raw moments, and no less than a squared normal's."""
    variance = np.maximum(second - first**2, 1e-9 * second + 1e-100)
    return max(float(np.max((third - 3 * first * second + 2 * first**3) / variance**1.5)), GAUSSIAN_SKEWNESS)


LAWS: dict[str, type[Noise]] = {law.law: law for law in (Gaussian, StudentT, Mixture, Uniform, Recorded)}


def as_noise(value: Any, n: int, signals: str = "states") -> Noise:
    """The noise of an n-state plant, from a `Noise`, a file's `noise` table or a Gaussian's covariance."""
    noise = value if isinstance(value, Noise) else _from_table(value, n)
    if len(noise.matrix) != n:
        raise InputError(
            f"noise has {len(noise.matrix)} entries but the plant has {n} {signals}; "
            f"give noise of size {n}, or a noise.matrix with {n} rows"
        )
    return noise


def _from_table(value: Any, n: int) -> Noise:
    every_key = dict.fromkeys(key for law in LAWS.values() for key in law.keys + law.optional_keys)
    table = value if isinstance(value, Mapping) else {"covariance": value}
    table = check.table("noise", table, (), ("law", "matrix", *every_key))
    fitting = [name for name, law in LAWS.items() if set(law.keys) <= set(table)] or ["gaussian"]
    law = LAWS[check.choice("noise.law", table.pop("law", fitting[-1]), LAWS)]
    table = check.table(f"{law.law} noise", table, law.keys, (*law.optional_keys, "matrix"))
    size = n
    if "matrix" in table:
        table["matrix"] = check.matrix("noise.matrix", table["matrix"], n, None)
        check.require_small("noise.matrix", size := table["matrix"].shape[1], "columns")
    if "covariance" in table:
        table["covariance"] = check.symmetric("noise.covariance", table["covariance"], size)
    if "low" in table:
        table["low"] = check.vector("noise.low", table["low"], size, repeat=True)
    return law(**table)
