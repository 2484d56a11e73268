"""The stationary mean and covariance of a closed loop, with their derivatives by the gain."""

import numpy as np

from cclqr_gym.core.linalg import MAX_DOUBLINGS, lyapunov
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.plant import Plant

from .signals import Signals

EPSILON = np.finfo(float).eps
_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


class ClosedLoop:
    """The stationary law of a stable closed loop, about the set point: u = -Kx + shift + exploration.

    `drift` is added to the state at each step. It is how an offset moves what an integrator aims at.
    `S` is the state's covariance, if it is known from another loop with this gain.
    """

    def __init__(
        self,
        plant: Plant,
        signals: Signals,
        K: Array,
        shift: Array,
        exploration: Array,
        drift: Array | float = 0.0,
        S: Array | None = None,
    ) -> None:
        B = plant.B
        self.plant, self.signals, self.K, self.shift, self.drift = plant, signals, K, shift, drift
        self.closed = plant.A - B @ K
        self.S = lyapunov(self.closed, plant.W + B @ exploration @ B.T) if S is None else S
        self.U = K @ self.S @ K.T + exploration
        self.x = np.linalg.solve(np.eye(plant.n) - self.closed, B @ shift + plant.w_mean + drift)
        self.u = shift - K @ self.x
        self.steady = np.concatenate([self.x, self.u])
        cross = -2 * np.sum(plant.N.T @ self.S * K)
        self.covariance_cost = float(np.sum(plant.Q * self.S) + np.sum(plant.R * self.U) + cross) + plant.error_cost
        self.cost = self.covariance_cost + float(self.steady @ plant.mean_weight @ self.steady)
        # A signal is of the state or of the input, never of both, so it has no cross term.
        self.mean = signals.q @ self.x + signals.r @ self.u
        variance = np.sum(signals.q @ self.S * signals.q, 1) + np.sum(signals.r @ self.U * signals.r, 1)
        self.variance = variance + plant.error_variance
        self.risk = signals.risk(self.mean, self.variance)

    def lagrangian(self, lam: Array) -> float:
        """L = cost + lam·risk."""
        return self.cost + float(lam @ self.risk)

    def round_off(self) -> tuple[float, Array]:
        """How far round-off may have moved the cost, and each risk. It grows as the loop nears instability."""
        plant, signals, K = self.plant, self.signals, self.K
        size = np.abs(plant.A) + np.abs(plant.B) @ np.abs(K)
        std = np.sqrt(np.abs(np.diag(self.S)))
        # What one step rounds off stays for as long as noise would.
        error = lyapunov(self.closed, np.diag(EPSILON * (size @ std + std) ** 2))
        level = np.abs(self.x) + np.abs(plant.target)
        drift = np.abs(np.linalg.inv(np.eye(plant.n) - self.closed)) @ (EPSILON * size @ level)
        reads = signals.q - signals.r @ K
        of_mean, of_variance = np.abs(reads) @ (drift + EPSILON * level), np.sum(reads @ error * reads, 1)
        corners = [signals.risk(self.mean + a * of_mean, self.variance + b * of_variance) for a, b in _CORNERS]
        weight = self.state_weight(plant.Q, plant.R, plant.N)
        of_cost = np.sum(weight * error) + (2 * np.abs(self.x) + drift) @ np.abs(weight) @ drift
        return float(of_cost), np.abs(np.array(corners) - self.risk).max(axis=0)

    def settling_time(self, share: float) -> float:
        """The steps from rest until the cost and each signal lack no more than this share of their stationary size."""
        plant, power = self.plant, self.closed
        reads, weight = self.signals.q - self.signals.r @ self.K, self.state_weight(plant.Q, plant.R, plant.N)
        for doublings in range(MAX_DOUBLINGS):
            lacking = power @ (self.S + np.outer(self.x, self.x) / share) @ power.T
            of_signals = np.sum(reads @ lacking * reads, axis=1) <= share * np.abs(self.variance)
            if np.sum(weight * lacking) <= share * self.cost and of_signals.all() and self.signals.linear.all():
                return 2.0**doublings
            power = power @ power
        return np.inf

    def steady_by_shift(self) -> Array:
        """How the steady [x; u] moves with the offset."""
        x = np.linalg.solve(np.eye(self.plant.n) - self.closed, self.plant.B)
        return np.vstack([x, np.eye(self.plant.m) - self.K @ x])

    def state_weight(self, Q: Array, R: Array, N: Array) -> Array:
        """The weight on the state alone that these weights come to under the gain."""
        cross = N @ self.K
        return Q + self.K.T @ R @ self.K - cross - cross.T

    def curvature_and_error(self, Q: Array, R: Array, N: Array) -> tuple[Array, Array]:
        """H = R + B'PB and E = HK - B'PA - N'. The gradient of the covariance's cost under the weights is 2ES."""
        B, K = self.plant.B, self.K
        P = lyapunov(self.closed.T, self.state_weight(Q, R, N))
        return R + B.T @ P @ B, R @ K - B.T @ P @ self.closed - N.T

    def weights(self, of_cost: float, of_variance: Array) -> tuple[Array, Array, Array]:
        """The Q, R and N under which the covariance costs of_cost·J + of_variance·variance."""
        q, r = self.signals.q, self.signals.r
        return (
            of_cost * self.plant.Q + q.T * of_variance @ q,
            of_cost * self.plant.R + r.T * of_variance @ r,
            of_cost * self.plant.N,
        )

    def gradient(self, of_cost: float, of_mean: Array, of_variance: Array) -> Array:
        """The gradient by K of of_cost·J + of_mean·mean + of_variance·variance."""
        plant = self.plant
        E = self.curvature_and_error(*self.weights(of_cost, of_variance))[1]
        by_steady = 2 * of_cost * plant.mean_weight @ self.steady + of_mean @ np.hstack(
            [self.signals.q, self.signals.r]
        )
        by_x, by_u = np.split(by_steady, [plant.n])
        by_shift = by_u + plant.B.T @ np.linalg.solve(np.eye(plant.n) - self.closed.T, by_x - self.K.T @ by_u)
        return 2 * E @ self.S - np.outer(by_shift, self.x)
