"""A stable but poor controller for a stock algorithm to correct, and the loops that it is measured against.

All of these are loops on the problem's reduction, and take any noise for a Gaussian: they only set scales.
"""

import numpy as np
import scipy

from cclqr_gym.core.linalg import root
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import Problem

from .search.gaussian import riccati_design
from .signals import Signals
from .stationary import ClosedLoop

POORNESS = 4.0  # the poor controller's cost + lam·risk, as a multiple of the best affine controller's
DETUNINGS = 2.0 ** np.arange(0.25, 20, 0.25)  # multiples of R
# Steps: the longest time constant that detuning may bring about. Stock algorithms discount by 0.99. On a slower loop
# they would save on the input and let the state drift, and so end worse than they began.
SLOWEST = 50
UNMOVED = 1e-4  # a pole whose time constant changes by less than this share is one that no input reaches


def loop_of(problem: Problem, K: Array, shift: Array | None = None, noise: Array | None = None) -> ClosedLoop:
    """The reduction under u = -Ke + shift + noise of that covariance."""
    plant, m = problem.reduction.plant, problem.m
    return ClosedLoop(
        plant, Signals(plant), K, np.zeros(m) if shift is None else shift, np.zeros((m, m)) if noise is None else noise
    )


def lagrangian(loop: ClosedLoop, lam: Array) -> float:
    """cost + lam·risk, without the constraints that are not linear."""
    return loop.cost + float(lam @ np.nan_to_num(loop.risk))


def free_loop(problem: Problem) -> ClosedLoop:
    """The best loop without the constraints: LQR, with the offset that a noise with a mean calls for."""
    lqr = loop_of(problem, problem.reduction.plant.lqr_gain)
    by_shift, weight = lqr.steady_by_shift(), lqr.plant.mean_weight
    return loop_of(
        problem, lqr.K, -np.linalg.lstsq(by_shift.T @ weight @ by_shift, by_shift.T @ weight @ lqr.steady)[0]
    )


def best_gaussian_loop(problem: Problem, lam: Array) -> ClosedLoop:
    """The best affine loop for these multipliers or, where a constraint is not linear, the free one."""
    if not Signals(problem.plant).linear.all():
        return free_loop(problem)
    return riccati_design(problem, lam, problem.deltas, True, np.zeros((problem.m, problem.m))).point.loop


def poor_loop(problem: Problem, lam: Array, best: ClosedLoop) -> ClosedLoop:
    """The best loop's gain for a larger R, raised until it is poor enough. If it turns slow first, add an offset."""
    plant, wanted = best.plant, POORNESS * lagrangian(best, lam)
    by_variance = np.nan_to_num(best.signals.risk_derivatives(best.mean, best.variance)[1]).clip(0)
    Q, R, N = best.weights(1.0, lam * by_variance * best.signals.linear)
    loop, best_rates = loop_of(problem, best.K), _decay_rates(best)
    for detuning in DETUNINGS:
        if lagrangian(loop, lam) >= wanted:
            return loop
        try:
            detuned = loop_of(problem, lqr_gain(plant.A, plant.B, Q, detuning * R, N))
        except np.linalg.LinAlgError:
            break
        rates = _decay_rates(detuned)
        if ((rates < 1 / SLOWEST) & (rates < (1 - UNMOVED) * best_rates)).any():
            break
        loop = detuned
    return _with_offset(problem, lam, loop, wanted)


def _decay_rates(loop: ClosedLoop) -> Array:
    return np.sort(1 - np.abs(np.linalg.eigvals(loop.closed)))


def unit_corrections(loop: ClosedLoop) -> Array:
    """(R + B'PB)^(-1/2): columns of inputs that cost 1 each in the long run, and nothing more together."""
    plant = loop.plant
    return root(np.linalg.inv(loop.curvature_and_error(plant.Q, plant.R, plant.N)[0]))


def _with_offset(problem: Problem, lam: Array, loop: ClosedLoop, wanted: float) -> ClosedLoop:
    """The loop with an offset that brings its cost + lam·risk up to `wanted`.

    It lies along one action, so that the others need little room, and can do little harm to a slow loop. It points
    at the limits, whose penalty shows it sooner than a slow loop's cost does.
    """
    direction = np.sqrt(wanted) * unit_corrections(loop)[:, 0]

    def moved(size: float) -> ClosedLoop:
        return loop_of(problem, loop.K, size * direction)

    sign = max((1, -1), key=lambda each: lagrangian(moved(each), lam) - moved(each).cost)
    enough = next((sign * size for size in 2.0 ** np.arange(10) if lagrangian(moved(sign * size), lam) > wanted), None)
    if enough is None or lagrangian(loop, lam) >= wanted:
        return loop
    return moved(scipy.optimize.brentq(lambda size: lagrangian(moved(size), lam) - wanted, 0, enough))
