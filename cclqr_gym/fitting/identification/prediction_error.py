"""A predictor with few hidden states: a subspace estimate from a long regression, refined by its prediction errors.

The predictor is y' = D·taps + Hg + c with g' = Fg + G·taps, where the taps are the present outputs and disturbances
and the delayed inputs. It is the steady Kalman filter of any linear plant, so it is consistent in closed loop too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from cclqr_gym.core.linalg import r_factor, spectral_radius
from cclqr_gym.core.validation import Array

from .criteria import Criteria
from .kernels import sensitivities
from .record import Record
from .regressors import DEPENDENT, Regressors

# A predictor must forget its start within this share of the past that a transition usually has, or it would fit
# a trend with it. Its time constant may always be the lesser of these numbers of steps, and never over the greater.
MEMORY_SHARE, TIME_CONSTANTS = 0.2, (10, 1000)
# The refinement ends once a step gains less deviance than this, half of what one useless coefficient would.
SMALL_GAIN, MAX_STEPS = 0.5, 40
# Marquardt's damping, as a share of the curvature: where it starts, how it changes, and where no step is left.
FIRST_DAMPING, DAMPING_FACTOR, LEAST_DAMPING, MOST_DAMPING = 1e-4, 10.0, 1e-13, 1e3
# Multiplications for all the steps of one refinement: about a fifth of a second.
MAX_WORK = 5e9


@dataclass(frozen=True)
class Predictor:
    """`regressors` with their least-squares `coefficients`, a row an output, and the errors' summed `products`."""

    regressors: Regressors
    coefficients: Array
    products: Array

    @classmethod
    def fitted(cls, regressors: Regressors, record: Record) -> "Predictor":
        known, after = np.hsplit(regressors.r_factor(record), [regressors.size])
        coefficients = np.linalg.lstsq(known, after)[0]
        errors = after - known @ coefficients
        return cls(regressors, coefficients.T, errors.T @ errors)

    @property
    def free_coefficients(self) -> int:
        """Those that the predictions depend on. F's are not among them, since g can be in any coordinates."""
        return self.coefficients.size + self.regressors.G.size


def slowest_pole(record: Record) -> float:
    return 1 - 1 / float(np.clip(MEMORY_SHARE * record.usual_age, *TIME_CONSTANTS))


def subspace_estimates(record: Record, first: Array, window: int, burn_in: int, floor: Array) -> Iterator[Regressors]:
    """Regressors with 1, 2, ... hidden states, from an ARX model of `window` steps (the method known as PBSID).

    The state is what the steps before this one add to the predictions of the coming ones, cut to its main directions.
    """
    if window == 1:
        return
    long, p, q = Regressors.window(first, window, burn_in), record.p, record.width
    taps, count = long.size - 1, long.used(record).sum()
    centred = r_factor(long.r_factor(record)[:, np.r_[taps, :taps, -p:0]])[1:, 1:]
    past, after = np.hsplit(centred, [taps])
    # As if each signal had a trace of noise, so that one that follows from the others gets no huge weights.
    trace = np.diag(np.sqrt(count * np.r_[floor, np.full(q - p, floor.min())])[long.columns]) / window
    weights = np.linalg.lstsq(np.vstack([past, trace]), np.vstack([after, np.zeros((taps, p))]))[0]
    errors = after - past @ weights
    weights = np.linalg.solve(np.linalg.cholesky(errors.T @ errors / count + np.diag(floor)), weights.T)
    hankel = np.vstack([np.pad(weights[:, q * ahead :], ((0, 0), (0, q * (ahead - 1)))) for ahead in range(1, window)])
    directions, sizes, _ = np.linalg.svd(hankel @ past[:, q:].T, full_matrices=False)
    states = np.sqrt(count) * directions.T @ hankel / np.maximum(sizes, 1e-12 * sizes[0] + 1e-300)[:, None]
    for hidden in range(1, len(hankel) + 1):
        now, then = past[:, q:] @ states[:hidden].T, past[:, :-q] @ states[:hidden].T
        F, G = np.hsplit(np.linalg.lstsq(np.hstack([now, past[:, :q]]), then)[0].T, [hidden])
        F = F * min(1.0, slowest_pole(record) ** 2 / max(spectral_radius(F), 1e-300))
        yield Regressors(np.arange(q), first, F, G, burn_in)


def grown(smaller: Predictor, record: Record, pole: float, criteria: Criteria) -> Regressors:
    """With one more hidden state: of all that have the given pole, the one that explains most of what is left."""
    old, hidden, p = smaller.regressors, len(smaller.regressors.F), record.p
    known = old.size - 1  # each of the taps and old states gets a filter of its own, and the new state mixes them
    drive = np.eye(known)
    F = np.block([[old.F, np.zeros((hidden, known))], [drive[:, record.width :], pole * np.eye(known)]])
    R = replace(old, F=F, G=np.vstack([old.G, drive[:, : record.width]])).r_factor(record)
    left = r_factor(R[:, np.r_[:known, 2 * known, known : 2 * known, -p:0]])[old.size :, old.size :]
    weights = np.linalg.lstsq(left[:, :known], left[:, known:], rcond=DEPENDENT)[0]
    white = np.linalg.solve(np.linalg.cholesky(criteria.covariance(smaller.products)), weights.T).T
    mix = white @ np.linalg.svd(left[:, :known] @ white)[2][0]
    of_taps, of_states = np.split(mix / (np.linalg.norm(mix) or 1.0), [record.width])
    F = np.block([[old.F, np.zeros((hidden, 1))], [of_states, pole]])
    return replace(old, F=F, G=np.vstack([old.G, of_taps]))


def refined(start: Predictor, record: Record, criteria: Criteria) -> Predictor:
    """The nearest minimum of the errors' determinant, by Levenberg and Marquardt's method on F and G."""
    best, damping, hidden = start, FIRST_DAMPING, len(start.regressors.F)
    work = len(record) * record.p * (start.free_coefficients + hidden**2) ** 2
    for _ in range(min(MAX_STEPS, int(MAX_WORK / work))):
        curvature, slope = _normal_equations(best, record, criteria)
        scale = np.sqrt(np.maximum(np.diag(curvature), 1e-300))
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        gain = 0.0
        while gain <= 0 and damping <= MOST_DAMPING:
            step = vectors @ (vectors.T @ (slope / scale) / (np.abs(values) + damping)) / scale
            of_G, of_F = np.hsplit(step[: hidden * (record.width + hidden)].reshape(hidden, -1), [record.width])
            moved = replace(best.regressors, F=best.regressors.F + of_F, G=best.regressors.G + of_G)
            if spectral_radius(moved.F) <= slowest_pole(record):
                trial = Predictor.fitted(moved, record)
                gain = float(criteria.deviance(best.products) - criteria.deviance(trial.products))
            damping = max(damping / DAMPING_FACTOR, LEAST_DAMPING) if gain > 0 else damping * DAMPING_FACTOR
        if gain > 0:
            best = trial
        if gain < SMALL_GAIN:
            break
    return best


def _normal_equations(predictor: Predictor, record: Record, criteria: Criteria) -> tuple[Array, Array]:
    """Gauss and Newton's equations for a step in [G, F], row by row, and then in the coefficients."""
    regressors, p = predictor.regressors, record.p
    white = scipy.linalg.inv(np.linalg.cholesky(criteria.covariance(predictor.products)))
    F, H = np.ascontiguousarray(regressors.F), white @ predictor.coefficients[:, record.width : -1]
    state, used = np.zeros((p, len(F), regressors.size - 1)), regressors.used(record)
    size = state[0].size + predictor.coefficients.size
    curvature, slope = np.zeros((size, size)), np.zeros(size)
    for part, known in regressors.every_row(record, p * size):
        inner = sensitivities(F, H, known[:, :-1].copy(), H @ regressors.settle, record.age[part], state)
        outer = np.eye(p)[:, :, None] * known[:, None, None, :]
        jacobian = np.hstack([block.reshape(len(known) * p, -1) for block in (inner, outer)])
        jacobian[~used[part].repeat(p)] = 0.0
        curvature += jacobian.T @ jacobian
        slope += jacobian.T @ ((record.after(part) - known @ predictor.coefficients.T) @ white.T).ravel()
    return curvature, slope
