"""The matrix equations of linear-quadratic control, made indifferent to the units of the states."""

import numpy as np
import scipy

from .validation import Array

MAX_DOUBLINGS = 64  # they sum 2⁶⁴ steps, which covers any decay that double precision can tell from none
# From this many states on, products of matrices are quicker than eigenvalues. A slower loop than 2²⁰ steps needs those.
LARGE, SQUARINGS = 16, 20
# A direction with less than this share of a unit variance is round-off.
UNVISITED = 1e-10


def spectral_radius(A: Array) -> float:
    """The largest modulus among the eigenvalues of A."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def is_stable(A: Array) -> bool:
    """Whether every eigenvalue of A lies inside the unit circle, as it does if some power of A has a norm below 1."""
    power = A
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(SQUARINGS if len(A) >= LARGE else 0):
            if not (norm := np.linalg.norm(power)) < 1 / np.finfo(float).eps ** 0.25:
                break  # round-off would blur further powers
            if norm < 0.5:
                return True
            power = power @ power
    return spectral_radius(A) < 1


def factor(covariance: Array) -> Array:
    """A matrix F of full column rank with FF' = covariance, which may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    keep = values > 1e-14 * len(values) * max(values[-1], 0.0)
    return scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def whitener(moments: Array) -> Array:
    """A square W such that Wx has unit second moments, but for directions that x never takes.

    W varies continuously with `moments`, so whitened quantities can be averaged over time.
    """
    variance = np.diag(moments)
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    values, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
    keep = values > UNVISITED
    return (vectors[:, keep] / np.sqrt(values[keep])) @ vectors[:, keep].T / scale


def reduced_whitener(moments: Array, faintest: float = 0.0) -> Array:
    """Like `whitener`, with a row only for each direction that x takes, by more than the `faintest` variance."""
    variance = np.diag(moments)
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    values, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
    keep = values > max(faintest, UNVISITED)
    return (vectors[:, keep] / np.sqrt(values[keep])).T / scale


def root(moments: Array) -> Array:
    """A square F with FF' = moments. Unlike `factor`, it varies continuously with them, and with their units."""
    return moments @ whitener(moments).T


def lyapunov(A: Array, W: Array) -> Array:
    """S = A S A' + W for a stable A, by doubling the sum W + AWA' + A²WA²' + ...

    SciPy's solver loses small variances beside large ones, and its answer need not be semidefinite.
    Doubling only adds semidefinite terms, and commutes with a change of units. Where round-off makes the powers of A
    grow, S is not finite.
    """
    S = W
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(MAX_DOUBLINGS):
            term = A @ S @ A.T
            S = S + term
            if not (np.abs(term) > 1e-17 * np.abs(S)).any():
                break
            A = A @ A
        return (S + S.T) / 2


def hidden_mode(A: Array, B: Array) -> tuple[complex, int] | None:
    """A mode of A that does not decay and that B cannot move, with the state it mostly lives in."""
    lengths = np.linalg.norm(B, axis=0)
    B = B / np.where(lengths > 0, lengths, 1.0)
    for value in np.linalg.eigvals(A):
        if abs(value) >= 1 - 1e-9:
            # Of a repeated eigenvalue's vectors only one may be hidden, so it comes from this test and not from A.
            left, singular, _ = np.linalg.svd(np.hstack([A - value * np.eye(len(A)), B]), full_matrices=False)
            if singular[-1] <= 1e-8 * max(singular[0], 1.0):
                return complex(value), int(np.abs(left[:, -1]).argmax())
    return None


def held_input(A: Array, dt: float) -> tuple[Array, Array]:
    """exp(A dt), and the matrix by which a signal held over the step enters the next state."""
    n = len(A)
    block = scipy.linalg.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)
    return block[:n, :n], block[:n, n:]


def accumulated_covariance(A: Array, intensity: Array, dt: float) -> Array:
    """The covariance that white noise of the given intensity builds up in dx/dt = Ax over dt."""
    # Van Loan's formula holds exp(-A dt), which overflows on a stiff plant: take a short step and double it.
    n = len(A)
    doublings = max(0, int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * dt, 1.0)))))
    size = np.abs(intensity).max() or 1.0
    block = scipy.linalg.expm(np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]]) * dt / 2**doublings)
    step = block[n:, n:].T
    W = step @ block[:n, n:]
    for _ in range(doublings):
        W, step = W + step @ W @ step.T, step @ step
    return size * (W + W.T) / 2


def r_factor(matrix: Array) -> Array:
    """The square R of a matrix's QR factors."""
    width = matrix.shape[1]
    R = scipy.linalg.qr(matrix, mode="raw", check_finite=False)[1]
    return np.pad(R, ((0, width - len(R)), (0, 0)))
