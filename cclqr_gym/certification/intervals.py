"""Confidence intervals from independent replicas. Steps within a replica may be as correlated as they like."""

import numpy as np
import scipy

from cclqr_gym.core.validation import Array

SURE = 3.0  # standard errors, beyond which a difference is taken to be real
TAIL = 0.025  # the chance of missing on each side of a 95 % interval
# The assumed length of a cluster gives way to the measured one as about this many replicas show a violation.
PRIOR_REPLICAS = 5
# Violations can alternate, and so scatter less than independent ones, but are not trusted to by more than this.
MIN_CLUSTER = 0.1
# Standard errors that a loop which has settled exceeds in fewer than one run in ten thousand.
CLEAR_TREND = 4.5


def standard_error(replicas: Array) -> Array:
    """Of the mean along the last axis."""
    return replicas.std(axis=-1, ddof=1) / np.sqrt(replicas.shape[-1])


def mean_interval(replicas: Array, tail: float = TAIL) -> tuple[float, float]:
    """Student's interval for the mean of the replicas, with the chance `tail` of missing on each side."""
    half = scipy.special.stdtrit(len(replicas) - 1, 1 - tail) * standard_error(replicas)
    return float(replicas.mean() - half), float(replicas.mean() + half)


def skewed_bound(replicas: Array, tail: float = TAIL) -> float:
    """The upper end of that interval, raised by the Cornish-Fisher term if the replicas are skewed upwards.

    A run that met too few large disturbances understates the mean and its error together.
    """
    centred = replicas - replicas.mean()
    if not (scale := np.abs(centred).max()) > 0:
        return float(replicas.mean())
    jump = scale * np.sum((centred / scale) ** 3) / np.sum((centred / scale) ** 2) / len(replicas)
    return mean_interval(replicas, tail)[1] + float(max(jump, 0.0) * (2 * scipy.special.ndtri(tail) ** 2 + 1) / 6)


def risk_interval(shares: Array, steps: int, correlation_time: float, tail: float = TAIL) -> tuple[float, float]:
    """An interval for a risk, from the share of violations among `steps` steps of each replica.

    It is Clopper and Pearson's, for the number of independent steps that would scatter as the replicas do. With no
    violations, the upper end is thus still above zero. A few long bouts among many short ones raise it further.
    """
    count, risk = len(shares), float(shares.mean())
    widening = (scipy.special.stdtrit(count - 1, tail) / scipy.special.ndtri(tail)) ** 2
    trials = count * steps / (cluster_length(shares, steps, correlation_time) * widening)
    hits = risk * trials
    low = scipy.special.betaincinv(hits, trials - hits + 1, tail) if risk > 0 else 0.0
    high = scipy.special.betaincinv(hits + 1, trials - hits, 1 - tail) if risk < 1 else 1.0
    return float(low), min(max(float(high), skewed_bound(shares, tail)), 1.0)


def cluster_length(shares: Array, steps: int, correlation_time: float) -> float:
    """The steps that count as one. This is the one rule by which correlation is allowed for.

    It is what the replicas' scatter shows. Few violations show little of how they cluster, and it then leans on the
    loop's time constant, which is twice the `correlation_time` of its variance.
    """
    risk, assumed = float(shares.mean()), min(2 * correlation_time, steps)
    seen = min(np.count_nonzero(shares > 0), np.count_nonzero(shares < 1))
    measured = shares.var(ddof=1) * steps / (risk * (1 - risk)) if seen else 0.0
    prior = np.exp(-seen / PRIOR_REPLICAS)
    return float(max((1 - prior) * measured + prior * assumed, MIN_CLUSTER))


def is_rising(changes: Array) -> bool:
    """Whether the replicas' changes, from early steps to late ones, are clearly above zero."""
    return bool(changes.mean() > CLEAR_TREND * standard_error(changes) > 0)
