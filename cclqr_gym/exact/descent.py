"""The paper's policy gradient with a known model (Lemma 5), and its Gauss-Newton form."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import whitener
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.definition import Problem

from .optimum import require_linear
from .progress import report
from .scoring import exploration_covariance, stable_loop
from .stationary import ClosedLoop

DETUNING = 10  # times R, for a start that is stable and clearly not the answer
MAX_HALVINGS = 30  # a step a billion times too long is not a descent direction


def descend(
    problem: Problem,
    lam: ArrayLike,
    start: ArrayLike | None = None,
    *,
    gauss_newton: bool = False,
    exploration: ArrayLike = 0.0,
    iterations: int = 20_000,
) -> Iterator[Array]:
    """Yield gains that descend L = J + lam·risk from `start`, until L stops falling. Each one stabilises.

    NPG steps by K ← K - α ∇L S⁻¹ with α = 1 / (2‖R + B'PB‖). Gauss-Newton takes (R + B'PB)⁻¹ / 2 for α.
    Either step is halved until it lowers L. The start defaults to `initial_gain`, or else to a detuned LQR.
    Where a controller needs memory, the gains are on its estimate: `Controller.from_design` makes it from one.
    """
    require_linear(problem, "the known-model policy gradient")
    lagrange = multipliers(lam, len(problem.constraints))
    plant, noise = problem.reduction.plant, exploration_covariance(problem, exploration)

    def under(K: ArrayLike) -> ClosedLoop | None:
        return stable_loop(plant, check.matrix("K", K, plant.m, plant.n), np.zeros(plant.m), noise)

    if start is None and plant.n == problem.n:
        start = problem.initial_gain
    loop = under(lqr_gain(plant.A, plant.B, plant.Q, DETUNING * plant.R, plant.N) if start is None else start)
    if loop is None:
        raise InputError("the starting gain does not stabilise the plant")

    def lagrangian(loop: ClosedLoop | None) -> float:
        return np.inf if loop is None else loop.lagrangian(lagrange)

    for iteration in range(iterations):
        report(f"step {iteration:,} of at most {iterations:,}, at cost + lam·risk = {lagrangian(loop):.7g}")
        yield loop.K
        by_mean, by_variance = loop.signals.risk_derivatives(loop.mean, loop.variance)
        gradient = loop.gradient(1.0, lagrange * by_mean, lagrange * by_variance)
        white = whitener(loop.S + np.outer(loop.x, loop.x))
        natural = gradient @ white.T @ white
        H = loop.curvature_and_error(*loop.weights(1.0, np.maximum(lagrange * by_variance, 0)))[0]
        step = (np.linalg.solve(H, natural) if gauss_newton else natural / np.linalg.norm(H, 2)) / 2
        for halvings in range(MAX_HALVINGS):
            trial = under(loop.K - step / 2**halvings)
            if trial is not None and lagrangian(trial) < lagrangian(loop) * (1 - 1e-15):
                loop = trial
                break
        else:
            return
