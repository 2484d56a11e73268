"""A rollout in whitened coordinates, and the estimates that Algorithm 1 takes from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from cclqr_gym.linalg import lyapunov, spectral_radius, whitener
from cclqr_gym.simulator import Rollout
from cclqr_gym.validation import Array

from .kernels import discounted_sums, mean_products, moments, whitened

LONGEST_MEMORY = 1e5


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
        varies = np.diag(covariance) > (1e-10 * mean) ** 2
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
    def persistence(self) -> Array:
        """The correlation of each whitened state with the one before it."""
        return mean_products(self.z_next, self.all_z, self.size)

    @cached_property
    def radius(self) -> float:
        """The factor by which the slowest pattern in the data decays each step. Above 1, it grows."""
        return spectral_radius(self.persistence)

    @property
    def memory(self) -> float:
        """The steps for which a variance remembers its past."""
        return 1 / max(1 - self.radius**2, 1 / LONGEST_MEMORY)

    @property
    def stable_persistence(self) -> Array:
        """`persistence`, shrunk if need be so that it decays."""
        return self.persistence * min(1.0, (1 - 1 / LONGEST_MEMORY) / max(self.radius, 1e-9))

    @property
    def exploration_share(self) -> float:
        """The largest share of the variance, in any direction, that the exploration noise causes."""
        effect = mean_products(self.z_next, self.xi, self.size)
        return min(1.0, float(np.linalg.eigvalsh(lyapunov(self.stable_persistence, effect @ effect.T))[-1]))

    def regressors(self, count: int) -> Array:
        """The actor's whitened regressors in the first `count` samples."""
        return (self.basis[:, :-1] @ self.z[:, :count] + self.basis[:, -1:]).astype(np.float32)


class Critic(Protocol):
    """An estimate of the value of whitened states."""

    eta: float  # the GAE weight that suits it
    least_batch: int

    def fit(self, batch: Batch, rewards: Array, gamma: float, eta: float) -> Array:
        """Learn from a batch with these T × N rewards, and return its `advantages`."""

    def predict(self, z: Array) -> Array:
        """The value of each column."""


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
    if gamma == 1:
        residuals -= residuals.mean()  # the average reward
    discounted_sums(residuals, rollout.done, float(gamma * eta))
    return residuals.ravel(), values[:-1].ravel()


@dataclass(frozen=True)
class Estimate:
    """The reward's local shape: a change Θ in whitened coordinates adds tr(Θ'gradient) - tr(Θ'curvature·Θ)."""

    advantages: Array
    gradient: Array
    curvature: Array
    error: float  # the standard error of one entry of either
    products: Array  # the mean of advantage·ξ·[z; 1]'


def estimate(batch: Batch, advantage: Array) -> Estimate:
    """The policy gradient G = mean(advantage·∇log π), where ∇log π = ξ·regressors', and the curvature."""
    advantage = advantage - advantage.mean()
    weighted = batch.xi * advantage
    products = np.column_stack([mean_products(weighted, batch.all_z, batch.size), batch.xi @ advantage / batch.size])
    curvature = -mean_products(weighted, batch.xi, batch.size) / 2
    error = float(np.linalg.norm(advantage)) / batch.size
    return Estimate(advantage, products @ batch.basis.T, (curvature + curvature.T) / 2, error, products)
