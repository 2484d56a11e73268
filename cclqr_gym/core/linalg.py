"""The matrix equations of linear-quadratic control, made indifferent to the units of the states."""

import warnings

import numpy as np
import scipy

from .validation import Array

MAX_DOUBLINGS = 64  # they sum 2⁶⁴ steps, which covers any decay that double precision can tell from none
# Newton's method converges quadratically, so after a change this small the gain is exact to round-off.
NEWTON_TOLERANCE, MAX_NEWTON_STEPS = 1e-7, 20
# A direction with less than this share of a unit variance is round-off.
UNVISITED = 1e-10


def spectral_radius(A: Array) -> float:
    """The largest modulus among the eigenvalues of A."""
    return float(np.abs(np.linalg.eigvals(A)).max())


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


def lqr_gain(A: Array, B: Array, Q: Array, R: Array, N: Array | None = None) -> Array:
    """The stabilising gain of u = -Kx that minimises the mean of x'Qx + u'Ru + 2x'Nu.

    Raises `numpy.linalg.LinAlgError` if there is none.
    """
    if N is not None and N.any():  # completing the square leaves a problem without N
        square = np.linalg.solve(R, N.T)
        return square + lqr_gain(A - B @ square, B, Q - N @ square, R)
    # Give the inputs unit weight, and the state weight the size of its counterpart BB'.
    unit = 1 / np.sqrt(np.diag(R))
    B, R = B * unit, R * np.outer(unit, unit)
    reach, weight = np.abs(B).max(), np.sqrt(np.abs(Q).max())
    size = np.sqrt(weight / reach) if reach > 0 and weight > 0 else 1.0
    B, Q = B * size, Q / size**2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of ill conditioning; the answer is checked below
        try:
            P = scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        except ValueError as error:
            raise np.linalg.LinAlgError(str(error)) from error
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    # Newton steps recover the digits that the Schur method loses on slow or stiff plants.
    for _ in range(MAX_NEWTON_STEPS):
        if not spectral_radius(A - B @ K) < 1:
            raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")
        if not np.isfinite(P := lyapunov((A - B @ K).T, Q + K.T @ R @ K)).all():
            raise np.linalg.LinAlgError("the Riccati equation is too ill-conditioned")
        K, before = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), K
        if np.abs(K - before).max() <= NEWTON_TOLERANCE * np.abs(K).max():
            break
    return unit[:, None] * K * size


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


def triangle_of(matrix: Array) -> Array:
    """The square R of a matrix's QR factors."""
    width = matrix.shape[1]
    R = scipy.linalg.qr(matrix, mode="raw", check_finite=False)[1]
    return np.pad(R, ((0, width - len(R)), (0, 0)))
