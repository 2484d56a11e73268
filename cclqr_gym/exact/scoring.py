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
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.problem.noise import Gaussian
from cclqr_gym.problem.plant import Plant

from .signals import Signals, tail
from .stationary import ClosedLoop

# An input limit reached less often than this changes no printed digit.
NEGLIGIBLE = 1e-7
# A figure is called exact if it is right to this share: of the cost, and of the risk or its delta.
DIGITS = 1e-4
# The best that limited inputs can do leaves an escape a chance of about exp(-exponent) a step. A linear controller
# gets about half of that exponent, so below this one it escapes within 1e12 steps.
SAFE_EXPONENT = 55
RUNS_AWAY = (
    "the plant is unstable, and in the long run a disturbance will take it beyond what the limited inputs can hold"
)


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
    """The true plant closed around a `Controller`, or around a gain on the readings. None if it is unstable."""
    memory = getattr(controller, "filter", None)
    if memory is not None and (memory.G.shape[1], memory.H.shape[1]) != (len(problem.outputs), problem.m):
        sizes = f"{len(problem.outputs)} readings and {problem.m} inputs"
        raise InputError(f"the controller is not for {problem.name}, which has {sizes}")
    plant = problem.plant.with_filter(memory)
    K = check.matrix("K", getattr(controller, "K", controller), plant.m, len(plant.reading))
    shift = np.zeros(plant.m)
    if hasattr(controller, "offset"):
        shift = controller.offset - (plant.operating_input + K @ plant.observe(plant.target))
    return stable_loop(
        plant, K if plant.C is None else K @ plant.C, shift, exploration_covariance(problem, exploration)
    )


def stable_loop(plant: Plant, K: Array, shift: Array, exploration: Array) -> ClosedLoop | None:
    """The loop under a gain on the plant's whole state, or None if it is unstable."""
    if spectral_radius(plant.A - plant.B @ K) >= 1:
        return None
    return ClosedLoop(plant, Signals(plant), K, shift, exploration)


def score(problem: ProblemSource, controller: Controller | ArrayLike, *, exploration: ArrayLike = 0.0) -> Score:
    """The long-run cost and risks of a `Controller`, or of the gain K of u = -Ky on the readings.

    `exploration` is the covariance of Gaussian noise added to the input, as during training.
    """
    problem = load_problem(problem)
    limits = [limit for limit in (problem.input_limit, getattr(controller, "input_limit", None)) if limit is not None]
    loop = closed_loop(problem, controller, exploration)
    if loop is None:
        bounded = bool(limits) and spectral_radius(problem.A) < 1
        swings = ("the loop is unstable, but the input limits keep it swinging within bounds",) * bounded
        return Score(math.inf, np.full(len(problem.constraints), np.nan), swings, not bounded)
    of_risk = []
    if not isinstance(problem.noise, Gaussian):
        of_risk.append(f"the risk assumes Gaussian noise, but the noise is {problem.noise.law}")
    if not loop.signals.linear.all():
        of_risk.append("a nonlinear constraint has no closed-form risk")
    of_both = []
    if limits:
        low, high = np.max(limits, axis=0)[0], np.min(limits, axis=0)[1]
        of_both = _saturation(problem, loop, low, high) + [RUNS_AWAY] * _may_run_away(problem, low, high)
    cost_error, risk_error = loop.round_off()
    if not cost_error <= DIGITS * loop.cost + 1e-300:
        of_both.append("round-off blurs the figures: the loop is nearly unstable, or the plant is badly scaled")
    elif (risk_error > DIGITS * np.maximum(loop.risk, problem.deltas)).any():
        of_risk.append("round-off blurs the risk: a signal is the small difference of large numbers")
    return Score(loop.cost, loop.risk, (*of_risk, *of_both), not of_both)


def _saturation(problem: Problem, loop: ClosedLoop, low: Array, high: Array) -> list[str]:
    """A caveat if the inputs reach their limits, the plant's or the controller's own, often enough to matter."""
    std, mean = np.sqrt(np.maximum(np.diag(loop.U), 1e-200)), problem.operating_input + loop.u
    below, above = (mean - low) / std, (high - mean) / std
    if isinstance(problem.noise, Gaussian):
        share = float((tail(above) + tail(below)).max())
        caveat = f"the figures ignore input_limit, which binds in {100 * share:.2g} % of the steps"
    else:  # Chebyshev's bound is all that the moments give
        share = 1 / max(float(min(above.min(), below.min())), 1.0) ** 2
        caveat = "the figures ignore input_limit"
    if share <= min(NEGLIGIBLE, DIGITS * problem.deltas.min()):
        return []
    return [caveat]


def _may_run_away(problem: Problem, low: Array, high: Array) -> bool:
    """Whether the noise can carry an unstable mode to where even the full input no longer brings it back."""
    authority = np.minimum(high - problem.operating_input, problem.operating_input - low)
    values, left = np.linalg.eig(problem.A.T)
    growth, modes = np.abs(values[np.abs(values) > 1 + NEGLIGIBLE]), left.T[np.abs(values) > 1 + NEGLIGIBLE]
    no_return = np.abs(modes @ problem.B) @ authority / (growth - 1)
    variance = np.sum(modes @ problem.noise.w_covariance * modes.conj(), axis=1).real
    return bool(((growth**2 - 1) * no_return**2 < 2 * SAFE_EXPONENT * variance).any())


def gradient(problem: ProblemSource, K: ArrayLike, lam: ArrayLike, *, exploration: ArrayLike = 0.0) -> Array:
    """The gradient by K of L = cost + lam·risk, at a stabilising gain and for Gaussian noise."""
    problem = load_problem(problem)
    loop = closed_loop(problem, K, exploration)
    if loop is None or not loop.signals.linear.all():
        raise InputError("the gradient needs a stabilising gain and linear constraints")
    lam = multipliers(lam, len(problem.constraints))
    by_mean, by_variance = loop.signals.risk_derivatives(loop.mean, loop.variance)
    return loop.gradient(1.0, lam * by_mean, lam * by_variance) @ loop.plant.reading.T
