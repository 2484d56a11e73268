"""What a step costs and when it is a violation: as the user has stated it if the samples agree, and else from them.

Both are functions of the outcome [x; u; 1; y'], where x is the output and its window, all from the set point.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core.linalg import reduced_whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.stated import StatedTask

EXACT = 1e-4  # of the costs' standard deviation: what rounding to single precision leaves unexplained
MISJUDGED = 1e-3  # the share of steps on which rounding may make a stated limit disagree with the samples
MAX_NUMBERS = 2**24  # in the regression of the costs
MAX_LEARNED_WINDOW = 48  # numbers of the window in it, whose square is its count of coefficients
NOISE_EDGE = 2.5  # noise of unit size in a symmetric matrix has eigenvalues up to twice the root of its size
MIN_HITS = 10  # on each side, to place a limit
MAX_LIMIT_SAMPLES = 20_000
SHARPEST = 100.0  # a limit that has no noise is fitted as one whose noise is about this much less than its signal
FAR = 1e6  # deviations away, where a limit that nothing is known of is put


@dataclass(frozen=True)
class Limit:
    """A step is a violation unless `lower` < `weights`·outcome + noise < `upper`. The noise has that `variance`."""

    weights: Array
    lower: float
    upper: float
    variance: float = 0.0

    def violated(self, outcomes: Array) -> Array:
        """For each row, without the noise."""
        signal = outcomes @ self.weights
        return (signal >= self.upper) | (signal <= self.lower)


@dataclass(frozen=True)
class Objective:
    """`cost` is the quadratic form on [x; u; 1]. `is_exact` says that it and the `limits` explain every sample."""

    cost: Array
    limits: tuple[Limit, ...]
    lam: Array
    is_exact: bool
    is_cost: bool  # and not a reward that may hold any constant


def identified_objective(
    outcomes: Array, costs: Array, hits: Array, has_penalty: bool, stated: StatedTask | None, prior: PriorKnowledge
) -> Objective:
    """From rows of outcomes, with their costs and violations."""
    p, count = len(prior.output_target), hits.shape[1]
    steps, size = outcomes[:, :-p], outcomes.shape[1] - p
    cost, lam, limits = np.zeros((size, size)), np.zeros(count), list[Limit | None]([None] * count)
    if stated is not None and len(stated.limits) == count:
        cost, limits = _stated(stated, prior)
        lam = stated.lam
    unexplained = costs - np.einsum("ij,ij->i", steps @ cost, steps)
    is_exact = is_cost = not has_penalty and unexplained.std() <= EXACT * costs.std()
    if not is_exact:
        recent, charged = _recent(prior), hits[:, : count * has_penalty]
        form, fitted_lam, is_exact = _fitted_cost(steps[:, recent], unexplained, charged, costs.std())
        cost[np.ix_(recent, recent)] += form
        lam, is_cost = fitted_lam if has_penalty else lam, stated is not None and not has_penalty and costs.min() >= 0
    checked = []
    for limit, crossed in zip(limits, hits.T, strict=True):
        if limit is None or np.mean(limit.violated(outcomes) != crossed) > MISJUDGED:
            limit, is_exact = _fitted_limit(outcomes, crossed), False
        checked.append(limit)
    return Objective(cost, tuple(checked), lam, is_exact, is_cost)


def _stated(stated: StatedTask, prior: PriorKnowledge) -> tuple[Array, list[Limit | None]]:
    n, p, m = len(prior.target), len(prior.output_target), len(prior.operating_input)
    outcome = np.eye(n + m + 1 + p)
    u, one = outcome[n : n + m], outcome[n + m]
    change = u - (outcome[n - prior.history * m :][:m] if prior.history else 0)
    step = np.vstack([outcome[:p], u, change])[:, :-p]
    signals = np.vstack([outcome[-p:], u, change])
    signals[:-m] += np.outer(np.r_[prior.output_target, prior.operating_input], one)
    limits = [None if one is None else Limit(one.weights @ signals, one.lower, one.upper) for one in stated.limits]
    return step.T @ stated.cost @ step, limits


def _whitened(rows: Array) -> Array:
    """The matrix that turns rows into ones of zero mean and unit covariance. Their column of ones takes the mean."""
    mean = rows.mean(axis=0)
    white = reduced_whitener(np.cov(rows, rowvar=False))
    white[:, np.flatnonzero((rows == 1).all(axis=0))[0]] = -white @ mean
    return white


def _recent(prior: PriorKnowledge) -> Array:
    """The entries of [x; u; 1] that a learned cost may depend on."""
    p, m, history = len(prior.output_target), len(prior.operating_input), prior.history
    lags = np.r_[np.arange(history + 1).repeat(p), np.arange(1, history + 1).repeat(m), np.zeros(m + 1)]
    return np.flatnonzero(lags <= max(MAX_LEARNED_WINDOW // (p + m) - 1, 1))


def _fitted_cost(steps: Array, unexplained: Array, hits: Array, cost_std: float) -> tuple[Array, Array, bool]:
    """The form that stands out of the unexplained costs' noise, the hits' multipliers, and whether that is all."""
    to_white = np.vstack([_whitened(steps), np.eye(steps.shape[1])[-1]])
    size = len(to_white)
    i, j = np.triu_indices(size)
    rows = slice(None, None, 1 + len(steps) * len(i) // MAX_NUMBERS)
    z, left = steps[rows] @ to_white.T, unexplained[rows]
    features = np.column_stack([z[:, i] * z[:, j], hits[rows]])
    slopes = np.linalg.lstsq(features.T @ features, features.T @ left, rcond=1e-12)[0]
    residual = float((left - features @ slopes).std())
    form = np.zeros((size, size))
    form[i, j] = slopes[: len(i)] / 2
    form += form.T
    values, vectors = np.linalg.eigh(form[:-1, :-1])
    is_noise = np.abs(values) < NOISE_EDGE * residual * np.sqrt(size / len(z)) / 2
    form[-1, -1] += values[is_noise].sum()
    form[:-1, :-1] = vectors * np.where(is_noise, 0, values) @ vectors.T
    return to_white.T @ form @ to_white, slopes[len(i) :].clip(0), residual <= EXACT * cost_std


def _fitted_limit(outcomes: Array, crossed: Array) -> Limit:
    """Probit regression, with one limit or two."""
    rows = slice(None, None, 1 + len(outcomes) // MAX_LIMIT_SAMPLES)
    to_white, crossed = _whitened(outcomes), crossed[rows]
    z, share = outcomes[rows] @ to_white.T, crossed.mean()
    if min(crossed.sum(), (~crossed).sum()) < MIN_HITS:
        return Limit(np.zeros(outcomes.shape[1]), -np.inf, FAR, 1.0)

    def loss(parameters: Array) -> tuple[float, Array]:
        weights, (lower, upper) = parameters[:-2], parameters[-2:]
        signal = z @ weights
        beyond = np.array([lower - signal, signal - upper])
        tails = scipy.special.log_ndtr(np.where(crossed, beyond, -beyond))
        log_density, either = -(beyond**2 + np.log(2 * np.pi)) / 2, np.logaddexp(*tails)
        slopes = np.where(crossed, -np.exp(log_density - either), np.exp(log_density - tails)) / len(z)
        value = -np.where(crossed, either, tails.sum(axis=0)).mean() + weights @ weights / SHARPEST**3
        by_weights = (slopes[1] - slopes[0]) @ z + 2 * weights / SHARPEST**3
        return value, np.r_[by_weights, slopes[0].sum(), -slopes[1].sum()]

    mean, widest = z[crossed].mean(axis=0), np.linalg.eigh(z[crossed].T @ z[crossed])[1][:, -1]
    one, two = -scipy.special.ndtri([share, share / 2])
    starts = np.r_[mean / np.linalg.norm(mean), -(SHARPEST**2), one], np.r_[widest, -two, two]
    single, double = (scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B") for start in starts)
    best = double.x if (single.fun - double.fun) * len(z) > np.log(len(z)) and double.x[-2] < double.x[-1] else single.x
    return Limit(best[:-2] @ to_white, best[-2], best[-1], 1.0)
