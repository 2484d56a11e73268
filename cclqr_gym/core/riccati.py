"""The discrete algebraic Riccati equation: by doubling where that works, and otherwise by SciPy's Schur method."""

import warnings
from contextlib import suppress

import numpy as np
import scipy

from .linalg import LARGE, is_stable, lyapunov
from .validation import Array

# Newton's method converges quadratically, so after a change this small the gain is exact to round-off.
NEWTON_TOLERANCE, MAX_NEWTON_STEPS = 1e-7, 20
QUICK_NEWTON_STEPS = 3  # a start that needs more was not as good as it should be
# Doubling converges quadratically too, and Newton's step then doubles the digits. 2³⁰ steps are beyond its accuracy.
DOUBLING_TOLERANCE, MAX_DOUBLINGS = 1e-5, 30


def lqr_gain(A: Array, B: Array, Q: Array, R: Array, N: Array | None = None) -> Array:
    """The stabilising gain of u = -Kx that minimises the mean of x'Qx + u'Ru + 2x'Nu.

    Raises `numpy.linalg.LinAlgError` if there is none.
    """
    return gain_and_curvature(A, B, Q, R, N)[0]


def gain_and_curvature(
    A: Array, B: Array, Q: Array, R: Array, N: Array | None = None, guess: Array | None = None
) -> tuple[Array, Array]:
    """`lqr_gain`, and R + B'PB. A `guess` that is near the gain saves time."""
    if N is not None and N.any():  # completing the square leaves a problem without N
        square = np.linalg.solve(R, N.T)
        near = None if guess is None else guess - square
        K, H = gain_and_curvature(A - B @ square, B, Q - N @ square, R, guess=near)
        return square + K, H
    # Give the inputs unit weight, and the state weight the size of its counterpart BB'.
    unit = 1 / np.sqrt(np.diag(R))
    B, R = B * unit, R * np.outer(unit, unit)
    reach, weight = np.abs(B).max(), np.sqrt(np.abs(Q).max())
    size = np.sqrt(weight / reach) if reach > 0 and weight > 0 else 1.0
    equation, scale = (A, B * size, (Q + Q.T) / (2 * size**2), (R + R.T) / 2), unit[:, None] * size
    K, H = _quickly(*equation, None if guess is None else guess / scale) or _carefully(*equation)
    return scale * K, H / np.outer(unit, unit)


def _quickly(A: Array, B: Array, Q: Array, R: Array, guess: Array | None) -> tuple[Array, Array] | None:
    if len(A) < LARGE:
        return None
    for start in (None,) if guess is None else (guess, None):
        with suppress(np.linalg.LinAlgError):
            K = _gain(A, B, R, _doubled(A, B, Q, R))[0] if start is None else start
            K, H, has_converged = _polished(A, B, Q, R, K, QUICK_NEWTON_STEPS)
            if has_converged:
                return K, H
    return None


def _carefully(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of ill conditioning; Newton's steps check the answer
        try:
            P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        except ValueError as error:
            raise np.linalg.LinAlgError(str(error)) from error
    return _polished(A, B, Q, R, _gain(A, B, R, P)[0], MAX_NEWTON_STEPS)[:2]


def _gain(A: Array, B: Array, R: Array, P: Array) -> tuple[Array, Array]:
    pull = B.T @ P
    return np.linalg.solve(H := R + pull @ B, pull @ A), H


def _doubled(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """P by the structure-preserving doubling algorithm (Chu, Fan, Lin and Wang, 2004), whose horizon doubles each turn.

    It misses the stabilising solution where Q does not see an unstable mode.
    """
    G, P = B @ np.linalg.solve(R, B.T), Q
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(MAX_DOUBLINGS):
            inverse = np.linalg.inv(np.eye(len(A)) + G @ P)
            closed = inverse @ A
            term = A.T @ P @ closed
            if not np.isfinite(P := P + (term + term.T) / 2).all():
                break
            if (np.diag(term) <= DOUBLING_TOLERANCE * np.diag(P)).all():
                return P
            A, G = A @ closed, G + A @ (inverse @ G) @ A.T
    raise np.linalg.LinAlgError("doubling did not converge")


def _polished(A: Array, B: Array, Q: Array, R: Array, K: Array, steps: int) -> tuple[Array, Array, bool]:
    """Newton's steps, which recover the digits that are lost on slow or stiff plants, and whether they converged."""
    for _ in range(steps):
        if not (np.isfinite(K).all() and is_stable(closed := A - B @ K)):
            raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")
        if not np.isfinite(P := lyapunov(closed.T, Q + K.T @ R @ K)).all():
            raise np.linalg.LinAlgError("the Riccati equation is too ill-conditioned")
        before, (K, H) = K, _gain(A, B, R, P)
        if np.abs(K - before).max() <= NEWTON_TOLERANCE * np.abs(K).max():
            return K, H, True
    return K, H, False
