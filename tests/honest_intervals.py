"""A check of 95 % intervals, which also shows that it would refuse them if they were as narrow as 91 % ones."""

import numpy as np
from scipy.stats import norm

TWO_SIDED = norm.ppf(0.955) / norm.ppf(0.975)  # the width of a 91 % interval, over that of a 95 % one
ONE_SIDED = norm.ppf(0.91) / norm.ppf(0.95)


def coverage(truth, estimates, low, high, narrowing=1.0):
    """The share of the runs whose interval, shrunk towards its estimate, holds the truth."""
    low, high = (estimates + narrowing * (end - estimates) for end in (low, high))
    return np.mean((low <= truth) & (truth <= high))


def assert_covers(truth, estimates, low, high, least):
    """For a thousand runs or so, whose share has a standard error under 1 %. `low` is -inf for an upper bound."""
    narrowing = ONE_SIDED if np.isneginf(low).all() else TWO_SIDED
    assert coverage(truth, estimates, low, high, narrowing) < least <= coverage(truth, estimates, low, high) <= 0.98


def assert_wide_enough(widths, needed, narrowing):
    """For runs that are too dear to count: the mean distance to an interval's end, against the true one of 95 %.

    The least that passes is halfway to that of 91 %.
    """
    assert (1 + narrowing) / 2 <= np.mean(widths) / needed <= 1.25
