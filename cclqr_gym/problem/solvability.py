"""Refuse a problem that no stable controller solves, and name the mode or the key at fault."""

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import hidden_mode, spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array

from .data import ProblemData
from .plant import Plant
from .reduction import Reduction

# The loop of an integrator that no input can hold keeps a pole this near to 1.
MARGINAL = 1e-9


def checked_lqr_gain(problem: ProblemData) -> Array:
    """LQR on the whole state, as if there were no delay."""
    try:
        return lqr_gain(problem.A, problem.B, problem.Q, problem.R + problem.rate_weight, problem.N)
    except np.linalg.LinAlgError:
        if mode := hidden_mode(problem.A, problem.B):
            cause, remedy = "the plant is not stabilisable: no input reaches", "check A and B"
        elif mode := hidden_mode(problem.A.T, problem.Q):
            cause, remedy = "no controller is cheapest: Q gives no weight to", "add a little weight"
        elif problem.N.any():
            raise InputError("no controller is cheapest: N cancels the cost of a lasting mode; lower N") from None
        else:
            raise InputError("the Riccati equation of A, B, Q, R is too ill-conditioned; rescale them") from None
    raise InputError(f"{cause} {_mode_text(problem, mode)}; {remedy}")


def checked_initial_gain(problem: ProblemData, value: ArrayLike) -> Array:
    """A gain on the whole state that stabilises A and B."""
    K = check.matrix("initial_gain", value, problem.m, problem.n)
    if (radius := spectral_radius(problem.A - problem.B @ K)) >= 1:
        raise InputError(
            f"initial_gain does not stabilise the plant: A - BK has spectral radius {radius:.4g}. "
            "Check its sign (u = -Kx), or leave it out and the learner finds one"
        )
    return K


def checked_reduction(problem: ProblemData) -> Reduction:
    """The reduction, if the sensors allow a filter, and the delays, weights and integrators a gain."""
    try:
        reduction = Reduction(problem)
    except np.linalg.LinAlgError:
        if mode := hidden_mode(problem.A.T, problem.C.T):
            raise InputError(f"no sensor sees {_mode_text(problem, mode)}, which does not decay; add one") from None
        raise InputError("the filter's Riccati equation is too ill-conditioned; rescale C and the noise") from None
    if not _is_stabilised(reduction.without_integrators, 0.0):
        raise InputError("no stable controller is cheapest with these delays and weights; add a little to Q and R")
    if problem.integral and not _is_stabilised(reduction.plant, MARGINAL):
        raise InputError(
            f"no steady input can hold the integral of {', '.join(map(repr, problem.integral))}: each integrated "
            "output needs an input of its own that moves it for good. Integrate fewer outputs, or others"
        )
    return reduction


def _mode_text(problem: ProblemData, mode: tuple[complex, int]) -> str:
    eigenvalue = f"{mode[0].real:.4g}" if mode[0].imag == 0 else f"{mode[0]:.4g}"
    return f"the mode with eigenvalue {eigenvalue} (mostly {problem.states[mode[1]]})"


def _is_stabilised(plant: Plant, margin: float) -> bool:
    try:
        return spectral_radius(plant.A - plant.B @ plant.lqr_gain) < 1 - margin
    except np.linalg.LinAlgError:
        return False
