"""The stationary mean and covariance of a closed loop, with their derivatives by the gain."""

import numpy as np

from cclqr_gym.core.linalg import lyapunov
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import Problem

from .signals import Signals

EPSILON = np.finfo(float).eps
_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


class ClosedLoop:
    """The stationary law of a stable closed loop, about the set point: u = -Kx + shift + exploration."""

    def __init__(self, problem: Problem, signals: Signals, K: Array, shift: Array, exploration: Array) -> None:
        B, Q, R = problem.B, problem.Q, problem.R
        self.problem, self.signals, self.K = problem, signals, K
        self.closed = problem.A - B @ K
        self.S = lyapunov(self.closed, problem.noise.w_covariance + B @ exploration @ B.T)
        self.U = K @ self.S @ K.T + exploration
        self.x = np.linalg.solve(np.eye(problem.n) - self.closed, B @ shift + problem.noise.w_mean)
        self.u = shift - K @ self.x
        self.cost = float(np.sum(Q * self.S) + np.sum(R * self.U) + self.x @ Q @ self.x + self.u @ R @ self.u)
        # A signal is of the state or of the input, never of both, so it has no cross term.
        self.mean = signals.q @ self.x + signals.r @ self.u
        self.variance = np.sum(signals.q @ self.S * signals.q, 1) + np.sum(signals.r @ self.U * signals.r, 1)
        self.risk = signals.risk(self.mean, self.variance)

    def round_off(self) -> tuple[float, Array]:
        """How far round-off may have moved the cost, and each risk. It grows as the loop nears instability."""
        problem, signals, K = self.problem, self.signals, self.K
        size = np.abs(problem.A) + np.abs(problem.B) @ np.abs(K)
        spread = np.sqrt(np.abs(np.diag(self.S)))
        # What one step rounds off stays for as long as noise would.
        error = lyapunov(self.closed, np.diag(EPSILON * (size @ spread + spread) ** 2))
        level = np.abs(self.x) + np.abs(problem.target)
        drift = np.abs(np.linalg.inv(np.eye(problem.n) - self.closed)) @ (EPSILON * size @ level)
        reads = signals.q - signals.r @ K
        of_mean, of_variance = np.abs(reads) @ (drift + EPSILON * level), np.sum(reads @ error * reads, 1)
        corners = [signals.risk(self.mean + a * of_mean, self.variance + b * of_variance) for a, b in _CORNERS]
        weight = problem.Q + K.T @ problem.R @ K
        of_cost = np.sum(weight * error) + (2 * np.abs(self.x) + drift) @ np.abs(weight) @ drift
        return float(of_cost), np.abs(np.array(corners) - self.risk).max(axis=0)

    def curvature_and_error(self, Q: Array, R: Array) -> tuple[Array, Array]:
        """H = R + B'PB and E = HK - B'PA. The gradient of the spread's cost under Q and R is 2ES."""
        B, K = self.problem.B, self.K
        P = lyapunov(self.closed.T, Q + K.T @ R @ K)
        return R + B.T @ P @ B, R @ K - B.T @ P @ self.closed

    def weights(self, of_cost: float, of_variance: Array) -> tuple[Array, Array]:
        """The Q and R under which the spread costs of_cost·J + of_variance·variance."""
        q, r = self.signals.q, self.signals.r
        return (
            of_cost * self.problem.Q + q.T * of_variance @ q,
            of_cost * self.problem.R + r.T * of_variance @ r,
        )

    def gradient(self, of_cost: float, of_mean: Array, of_variance: Array) -> Array:
        """The gradient by K of of_cost·J + of_mean·mean + of_variance·variance."""
        problem = self.problem
        E = self.curvature_and_error(*self.weights(of_cost, of_variance))[1]
        by_x = 2 * of_cost * problem.Q @ self.x + of_mean @ self.signals.q
        by_u = 2 * of_cost * problem.R @ self.u + of_mean @ self.signals.r
        by_shift = by_u + problem.B.T @ np.linalg.solve(np.eye(problem.n) - self.closed.T, by_x - self.K.T @ by_u)
        return 2 * E @ self.S - np.outer(by_shift, self.x)
