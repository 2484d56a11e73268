"""Cost, risk and their gradients for any controller, from the stationary mean and covariance.

The cost is exact for any noise. The risk is exact for Gaussian noise and linear constraints.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem, multipliers
from cclqr_gym.problem.files import ProblemSource, load_problem
from cclqr_gym.problem.noise import Gaussian

from .signals import Signals, tail
from .stationary import ClosedLoop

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


def exploration_covariance(problem: Problem, exploration: ArrayLike) -> Array:
    """The covariance of the noise on the input, from a matrix, its diagonal or one variance."""
    return check.semidefinite("exploration", exploration, problem.m)


def closed_loop(problem: Problem, controller: Any, exploration: ArrayLike = 0.0) -> ClosedLoop | None:
    """The loop under a `Controller` or a gain, or None if it is unstable."""
    K = check.matrix("K", getattr(controller, "K", controller), problem.m, problem.n)
    if spectral_radius(problem.A - problem.B @ K) >= 1:
        return None
    shift = controller.offset - problem.linear_offset(K) if hasattr(controller, "offset") else np.zeros(problem.m)
    return ClosedLoop(problem, Signals(problem), K, shift, exploration_covariance(problem, exploration))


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
    by_mean, by_variance = loop.signals.risk_derivatives(loop.mean, loop.variance)
    return loop.gradient(1.0, lam * by_mean, lam * by_variance)
