"""Cost, risk and their gradients for any controller, from the stationary mean and covariance.

The cost is exact for any noise. The risk is exact for Gaussian noise and linear constraints.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import validation as check
from .controller import Controller
from .errors import InputError
from .linalg import lyapunov, spectral_radius
from .noise import Gaussian
from .problem import Problem, multipliers
from .problem_files import ProblemSource, load_problem
from .validation import Array

__all__ = ["Score", "gradient", "score"]

# An input limit reached less often than this changes no printed digit.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Score:
    """The long-run cost, and each constraint's risk, of a controller.

    `caveats` says why the figures are approximations, and is empty when they are exact.
    The risk of a nonlinear constraint is NaN. An unstable loop has infinite cost and NaN risks.
    """

    cost: float
    risk: Array
    caveats: tuple[str, ...] = ()
    cost_is_exact: bool = True

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)

    def lagrangian(self, lam: ArrayLike) -> float:
        """L = cost + lam·risk."""
        return self.cost + float(multipliers(lam, len(self.risk)) @ self.risk) if self.stable else math.inf


def tail(z: Array) -> Array:
    """The chance that a standard normal exceeds z."""
    return np.array([math.erfc(value / math.sqrt(2)) / 2 for value in z])


class Signals:
    """The constraints' signals q·x + r·u, with their limits measured from the set point."""

    def __init__(self, problem: Problem) -> None:
        weights = [constraint.weights(problem.n, problem.m) for constraint in problem.constraints]
        self.linear = np.array([pair is not None for pair in weights])
        self.q = np.array([pair[0] if pair else np.zeros(problem.n) for pair in weights])
        self.r = np.array([pair[1] if pair else np.zeros(problem.m) for pair in weights])
        rest = self.q @ problem.target + self.r @ problem.operating_input
        self.upper = np.array([constraint.epsilon for constraint in problem.constraints]) - rest
        self.lower = np.array([constraint.lower for constraint in problem.constraints]) - rest

    def distances(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """How many standard deviations the upper and the lower limits lie from the mean."""
        std = np.sqrt(np.maximum(variance, 1e-200))
        return np.clip((self.upper - mean) / std, -1e6, 1e6), np.clip((mean - self.lower) / std, -1e6, 1e6)

    def risk(self, mean: Array, variance: Array) -> Array:
        above, below = self.distances(mean, variance)
        return np.where(self.linear, tail(above) + tail(below), np.nan)

    def slopes(self, mean: Array, variance: Array, log_scale: Any = 0.0) -> tuple[Array, Array]:
        """The derivatives of each risk by its signal's mean and variance, over exp(log_scale)."""
        variance = np.maximum(variance, 1e-200)
        above, below = self.distances(mean, variance)
        up, down = (np.exp(-(z**2) / 2 - log_scale) / math.sqrt(2 * math.pi) for z in (above, below))
        return (up - down) / np.sqrt(variance), (up * above + down * below) / (2 * variance)


class Loop:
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


def exploration_covariance(problem: Problem, exploration: ArrayLike) -> Array:
    """The covariance of the noise on the input, from a matrix, its diagonal or one variance."""
    return check.semidefinite("exploration", exploration, problem.m)


def closed_loop(problem: Problem, controller: Any, exploration: ArrayLike = 0.0) -> Loop | None:
    """The loop under a `Controller` or a gain, or None if it is unstable."""
    K = check.matrix("K", getattr(controller, "K", controller), problem.m, problem.n)
    if spectral_radius(problem.A - problem.B @ K) >= 1:
        return None
    shift = controller.offset - problem.linear_offset(K) if hasattr(controller, "offset") else np.zeros(problem.m)
    return Loop(problem, Signals(problem), K, shift, exploration_covariance(problem, exploration))


def score(problem: ProblemSource, controller: Controller | ArrayLike, *, exploration: ArrayLike = 0.0) -> Score:
    """The long-run cost and risks of a `Controller`, or of the gain K of u = -Kx.

    `exploration` is the covariance of Gaussian noise added to the input, as during training.
    """
    problem = load_problem(problem)
    loop = closed_loop(problem, controller, exploration)
    if loop is None:
        return Score(math.inf, np.full(len(problem.constraints), np.nan))
    caveats = []
    if not isinstance(problem.noise, Gaussian):
        caveats.append(f"the risk assumes Gaussian noise, but the noise is {problem.noise.law}")
    if not loop.signals.linear.all():
        caveats.append("a nonlinear constraint has no closed-form risk")
    saturated = 0.0
    if problem.input_limit is not None:
        std = np.sqrt(np.maximum(np.diag(loop.U), 1e-200))
        low, high = (problem.input_limit - problem.operating_input - loop.u) / std
        saturated = float((tail(high) + tail(-low)).max())
    if saturated > NEGLIGIBLE:
        caveats.append(f"the figures ignore input_limit, which binds in {100 * saturated:.2g} % of the steps")
    return Score(loop.cost, loop.risk, tuple(caveats), saturated <= NEGLIGIBLE)


def gradient(problem: ProblemSource, K: ArrayLike, lam: ArrayLike, *, exploration: ArrayLike = 0.0) -> Array:
    """The gradient by K of L = cost + lam·risk, at a stabilising gain and for Gaussian noise."""
    problem = load_problem(problem)
    loop = closed_loop(problem, K, exploration)
    if loop is None or not loop.signals.linear.all():
        raise InputError("the gradient needs a stabilising gain and linear constraints")
    lam = multipliers(lam, len(problem.constraints))
    by_mean, by_variance = loop.signals.slopes(loop.mean, loop.variance)
    return loop.gradient(1.0, lam * by_mean, lam * by_variance)
