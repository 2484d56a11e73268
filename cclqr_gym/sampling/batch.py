"""A rollout in whitened coordinates."""

from functools import cached_property

import numpy as np
import scipy

from cclqr_gym.core.linalg import lyapunov, spectral_radius, whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout

from .base import MAX_CORRELATION_TIME, correlation_time
from .kernels import mean_products, moments, whitened

# A state that varies by less than this share of its mean is constant but for round-off.
ROUND_OFF = 1e-10
RANK = 1e-6  # what single precision can tell from zero, beside 1
GROWTH_ERRORS = 3


class Batch:
    """A rollout whose states z have zero mean and unit covariance, so that no estimate depends on units.

    The actor's regressors are whitened as well, into `basis`·[z; 1]. The Fisher matrix is the Kronecker
    product of their second moments and ξ's, so in these coordinates it is the identity.
    Whitened data are held in single precision, which is ample and twice as fast.
    """

    def __init__(self, rollout: Rollout, xi: Array, target: Array, affine: bool) -> None:
        self.rollout, self.xi, self.size = rollout, np.ascontiguousarray(xi, np.float32), rollout.rewards.size
        n = len(rollout.states)
        states = np.ascontiguousarray(rollout.states).reshape(n, -1)
        mean, covariance = moments(states, self.size)
        varies = np.diag(covariance) > (ROUND_OFF * mean) ** 2
        white = whitener(covariance * np.outer(varies, varies))
        self.covariance = white @ covariance @ white.T  # the identity, but for directions that never vary
        self.all_z = whitened(states, mean, white)
        self.z = self.all_z[:, : self.size]
        self.final_z = whitened(np.ascontiguousarray(rollout.final_states), mean, white)

        # [x - target; 1] = lift·[z; 1]. A linear actor has no use for the last row.
        self.lift = np.zeros((n + 1, n + 1))
        self.lift[:n, :n], self.lift[:n, n], self.lift[n, n] = covariance @ white.T, mean - target, affine
        self.to_weights = whitener(self.lift @ self.lift.T)[: n + affine]
        self.basis = self.to_weights @ self.lift

    @cached_property
    def risk(self) -> Array:
        """Each constraint's share of violations; empty if the environment reports none."""
        violations = self.rollout.violations
        return np.zeros(0) if violations is None else violations.mean(axis=(1, 2))

    @cached_property
    def z_next(self) -> Array:
        """The whitened state after each step."""
        z_next = self.all_z[:, -self.size :].copy()
        if self.final_z.size:
            z_next[:, self.rollout.done.ravel()] = self.final_z
        return z_next

    @cached_property
    def lag_correlation(self) -> Array:
        """The correlation of each whitened state with the one before it."""
        return mean_products(self.z_next, self.all_z, self.size)

    @cached_property
    def radius(self) -> float:
        """The factor by which the slowest pattern in the data decays each step. Above 1, it grows."""
        return spectral_radius(self.lag_correlation)

    @property
    def correlation_time(self) -> float:
        return correlation_time(self.radius)

    @property
    def stable_lag_correlation(self) -> Array:
        """`lag_correlation`, shrunk if need be so that it decays."""
        return self.lag_correlation * min(1.0, (1 - 1 / MAX_CORRELATION_TIME) / max(self.radius, 1e-9))

    @property
    def exploration_share(self) -> float:
        """The largest share of the variance, in any direction, that the exploration noise causes."""
        effect = mean_products(self.z_next, self.xi, self.size)
        return min(1.0, float(np.linalg.eigvalsh(lyapunov(self.stable_lag_correlation, effect @ effect.T))[-1]))

    @cached_property
    def decay(self) -> tuple[float, float]:
        """`radius` and its standard error. It is regressed beside ξ, so that wide exploration makes it more exact."""
        n, size = len(self.z), self.size
        both = np.vstack([self.z, self.xi - self.xi.mean(axis=1, keepdims=True)])
        after = self.z_next - self.z_next.mean(axis=1, keepdims=True)
        products = mean_products(after, both, size)
        precision = np.linalg.pinv(mean_products(both, both, size), RANK, hermitian=True)
        slopes = products @ precision
        values, left, right = scipy.linalg.eig(slopes[:, :n], left=True)
        slowest = np.abs(values).argmax()
        left, right = left[:, slowest], right[:, slowest]
        variance = abs(left.conj() @ (mean_products(after, after, size) - slopes @ products.T) @ left)
        variance *= max(abs(right.conj() @ precision[:n, :n] @ right), 1.0)  # more where ξ follows the state
        return float(abs(values[slowest])), float(np.sqrt(variance / size) / (abs(left.conj() @ right) + 1e-12) + RANK)

    @property
    def is_unstable(self) -> bool:
        """Whether some pattern grows by more than chance would make it seem to."""
        return self.decay[0] > 1 + GROWTH_ERRORS * self.decay[1]

    def regressors(self, count: int) -> Array:
        """The actor's whitened regressors in the first `count` samples."""
        return (self.basis[:, :-1] @ self.z[:, :count] + self.basis[:, -1:]).astype(np.float32)
