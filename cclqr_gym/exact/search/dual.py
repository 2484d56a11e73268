"""For a linear gain and zero-mean noise, each delta bounds a variance, and the dual problem is concave."""

import math

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.signals import tail

from .parametrizations import LARGEST_COORDINATE, RiccatiParametrization

# Newton's method aims this share below each bound, and stops when it is within half of that.
MARGIN = 2e-8
MAX_ITERATIONS, MAX_HALVINGS = 100, 40  # far more than a feasible problem needs
# Weights this near the largest are running away, as they do when no gain is feasible.
RUNAWAY = LARGEST_COORDINATE - 2


def variance_bound(lower: float, upper: float, delta: float) -> float:
    """The largest variance at which a zero-mean Gaussian leaves (lower, upper) with chance at most delta.

    It is infinite where narrowing the signal does nothing for the risk: for one limit with delta >= 0.5,
    and for a mean that is not between the limits.
    """
    near, far = sorted((upper, -lower))
    if near <= 0 or (far == math.inf and delta >= 0.5):
        return math.inf
    z = -scipy.special.ndtri(delta)
    if far < math.inf:
        # The nearer limit takes at least half of the risk.
        beyond = 1 - scipy.special.ndtri(delta / 2)
        z = scipy.optimize.brentq(lambda z: tail(np.array([z, z * far / near])).sum() - delta, 0.0, beyond, xtol=1e-300)
    return float((near / z) ** 2)


def dual_optimum(parametrization: RiccatiParametrization, deltas: Array) -> Array | None:
    """The coordinates of the cheapest controller within the deltas, or None if Newton's method finds none.

    It maximises J + μ·(variance - bound) over μ >= 0, whose gradient and Hessian the parametrization supplies.
    """
    signals, count = parametrization.signals, parametrization.count
    if (signals.upper <= 0).any() or (signals.lower >= 0).any():
        return None
    limits = zip(signals.lower, signals.upper, deltas, strict=True)
    bounds = np.array([variance_bound(*limit) for limit in limits]) * (1 - MARGIN)

    plant = parametrization.plant
    floors = np.sum(signals.q @ plant.W * signals.q, axis=1) + plant.error_variance  # no gain can answer the last noise

    def at(mu: Array) -> tuple[float, Array, Array, Array]:
        coordinates = np.r_[np.log1p(mu / parametrization.unit), parametrization.starts[0][count:]]
        point = parametrization.at(coordinates, warm=True)
        excess = np.where(np.isfinite(bounds), point.loop.variance - bounds, -point.loop.variance)
        return (
            point.loop.spread_cost + mu @ excess,
            excess,
            point.d_variance[:, :count] / (mu + parametrization.unit),
            coordinates,
        )

    mu = np.zeros(count)
    value, excess, hessian, coordinates = at(mu)
    for _ in range(MAX_ITERATIONS):
        if (np.where(mu > 0, np.abs(excess), excess) <= MARGIN / 2 * bounds).all():
            return coordinates
        newton = _model_maximum(mu, excess, hessian)
        trials = [mu + (newton - mu) / 2**halvings for halvings in range(MAX_HALVINGS)]
        bolder = _model_maximum(mu, _secular(excess, bounds - floors), hessian)
        for trial in (bolder, *trials):
            try:
                if (trial < parametrization.unit * math.exp(LARGEST_COORDINATE)).all():
                    found = at(trial)
                    is_nearer = np.abs(found[1] / bounds).max() < np.abs(excess / bounds).max() / 2
                    if found[0] >= value - 1e-10 * abs(value) * (trial is not bolder or is_nearer):
                        break
            except np.linalg.LinAlgError:
                continue
        else:
            return None
        mu, (value, excess, hessian, coordinates) = trial, found
        if coordinates[:count].max() > RUNAWAY:
            return None
    return None


def _model_maximum(mu: Array, slope: Array, hessian: Array) -> Array:
    """The quadratic model's maximum over μ >= 0, as a least-squares problem in well-scaled variables."""
    scale = 1 / np.sqrt(np.maximum(-np.diag(hessian), 1e-30 * np.abs(hessian).max() + 1e-300))
    values, vectors = np.linalg.eigh(-hessian * np.outer(scale, scale))
    root = np.sqrt(np.maximum(values, 1e-10))[:, None] * vectors.T
    return scale * scipy.optimize.nnls(root, root @ (mu / scale) + np.linalg.solve(root.T, scale * slope))[0]


def _secular(excess: Array, room: Array) -> Array:
    """The excess for which Newton's step is one on 1/√(variance - floor), given the bound's `room` above the floor.

    A variance falls to its floor as a sum of a/(μ + b)², so that root is nearly straight, as in a trust region's
    secular equation. Newton's method then takes a third of the steps.
    """
    has_room = np.isfinite(room) & (room > 0)
    ratio = 1 + np.divide(excess, room, out=np.zeros(len(room)), where=has_room).clip(-0.5)
    return excess * 2 * ratio / (np.sqrt(ratio) + 1)
