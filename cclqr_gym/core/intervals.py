"""Confidence intervals from independent replicas. Steps within a replica may be as correlated as they like."""

import numpy as np
import scipy

from .validation import Array

# The assumed length of a cluster gives way to the measured one as about this many replicas show a violation.
PRIOR_REPLICAS = 5
# Violations can alternate, and so scatter less than independent ones, but are not trusted to by more than this.
MIN_CLUSTER = 0.1
# Standard errors that a loop which has settled exceeds in fewer than one run in ten thousand.
CLEAR_TREND = 4.5


def mean_interval(replicas: Array, tail: float = 0.025) -> tuple[float, float]:
    """Student's interval for the mean of the replicas, with the chance `tail` of missing on each side."""
    count = len(replicas)
    half = scipy.special.stdtrit(count - 1, 1 - tail) * replicas.std(ddof=1) / np.sqrt(count)
    return float(replicas.mean() - half), float(replicas.mean() + half)


def risk_interval(shares: Array, steps: int, correlation_time: float = 1.0, tail: float = 0.025) -> tuple[float, float]:
    """An interval for a risk, from the share of violations among `steps` steps of each replica.

    It is Clopper and Pearson's, for the number of independent steps that would scatter as the replicas
    do. Few violations show little of how they cluster, so the number then leans on the assumption that
    a cluster lasts `correlation_time` steps. With no violations, the upper end is thus still above zero.
    """
    count, risk = len(shares), float(shares.mean())
    cluster = cluster_length(shares, steps, correlation_time)
    widening = (scipy.special.stdtrit(count - 1, 1 - tail) / scipy.special.ndtri(1 - tail)) ** 2
    trials = count * steps / (cluster * widening)
    hits = risk * trials
    low = scipy.special.betaincinv(hits, trials - hits + 1, tail) if risk > 0 else 0.0
    high = scipy.special.betaincinv(hits + 1, trials - hits, 1 - tail) if risk < 1 else 1.0
    return float(low), float(high)


def cluster_length(shares: Array, steps: int, correlation_time: float) -> float:
    """The steps that count as one, by the replicas' scatter or, while few of them show a violation, by assumption."""
    risk, assumed = float(shares.mean()), min(max(correlation_time, 1.0), steps)
    seen = min(np.count_nonzero(shares > 0), np.count_nonzero(shares < 1))
    measured = shares.var(ddof=1) * steps / (risk * (1 - risk)) if seen else 0.0
    prior = np.exp(-seen / PRIOR_REPLICAS)
    return float(max((1 - prior) * measured + prior * assumed, MIN_CLUSTER))


def is_rising(changes: Array) -> bool:
    """Whether the replicas' changes, from early steps to late ones, are clearly above zero."""
    return bool(changes.mean() > CLEAR_TREND * changes.std(ddof=1) / np.sqrt(len(changes)) > 0)
