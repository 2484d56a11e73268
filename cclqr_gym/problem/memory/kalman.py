"""The steady-state Kalman filter, in the form that uses the current measurement."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.linalg import lyapunov, spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array

# The best filter for noiseless sensors, or for a mode that no noise stirs, can have a pole on the unit circle. It is
# then designed for a little more noise, as a share of each signal's variance, which overstates no controller's safety.
EXTRA_NOISE = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)
# A pole nearer to the circle than this is on it, for all that round-off lets one tell.
MARGIN = 1e-8
NOISELESS = 1e-15  # of a measurement's variance: less is round-off


@dataclass(frozen=True)
class Estimator:
    """estimate = prediction + gain·(y - C·prediction), with the covariances of that difference and of the error."""

    gain: Array
    innovation: Array
    error: Array


def kalman(A: Array, C: Array, W: Array, V: Array, variance: Array) -> Estimator:
    """The filter for x' = Ax + w and y = Cx + v. `variance` is each state's usual one, and only sets scales.

    Raises `numpy.linalg.LinAlgError` if no filter is stable.
    """
    if (found := _without_error(A, C, W, V)) is not None:
        return found
    of_state = np.where(variance > 0, variance, variance.max() or 1.0)
    of_measurement = C**2 @ of_state + np.diag(V)
    x_unit, y_unit = np.sqrt(of_state), np.sqrt(of_measurement)
    A, C = A * x_unit / x_unit[:, None], C * x_unit / y_unit[:, None]
    W, V = W / np.outer(x_unit, x_unit), V / np.outer(y_unit, y_unit)
    for extra in EXTRA_NOISE:
        more_W, more_V = W + extra * np.eye(len(W)), V + extra * np.eye(len(V))
        if not extra and np.linalg.eigvalsh(V)[0] < NOISELESS:
            continue
        try:
            predictor = lqr_gain(A.T, C.T, more_W, more_V).T
        except np.linalg.LinAlgError:
            continue
        if spectral_radius(A - predictor @ C) < 1 - (MARGIN if extra < EXTRA_NOISE[-1] else 0):
            P = lyapunov(A - predictor @ C, more_W + predictor @ more_V @ predictor.T)
            innovation = C @ P @ C.T + more_V
            gain = np.linalg.solve(innovation, C @ P).T
            left = np.eye(len(A)) - gain @ C
            error = left @ P @ left.T + gain @ more_V @ gain.T  # Joseph's form, which stays semidefinite
            return Estimator(
                gain * x_unit[:, None] / y_unit, innovation * np.outer(y_unit, y_unit), error * np.outer(x_unit, x_unit)
            )
    raise np.linalg.LinAlgError("no filter is stable")


def _without_error(A: Array, C: Array, W: Array, V: Array) -> Estimator | None:
    """The exact filter where perfect sensors read the first states, and the rest are a stable, noiseless memory.

    A model that was fitted to a log has this form. The Riccati equation is singular on it.
    """
    p = len(C)
    if V.any() or W[p:].any() or not np.array_equal(C, np.eye(p, len(A))) or p >= len(A):
        return None
    return Estimator(C.T, W[:p, :p], 0 * W) if spectral_radius(A[p:, p:]) < 1 - MARGIN else None
