"""How far back the past matters: each input's dead time, and the window of a long regression."""

from dataclasses import replace

import numpy as np

from cclqr_gym.core.linalg import r_factor
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import MAX_DELAY

from .criteria import Criteria, nested_products
from .record import TRANSITIONS_PER_COEFFICIENT, Record
from .regressors import Regressors

# Bounds on the work: a window's steps and its regressors, and the regressors of the search for dead times.
MAX_WINDOW, MAX_REGRESSORS, MAX_SEARCHED = 40, 240, 800
SEARCH_WINDOW = 10  # past outputs that whiten the noise well enough for an input's first effect to show


def first_lags(record: Record, delay: Array) -> Array:
    """The newest lag of each column that can bear on the next outputs."""
    return np.r_[np.zeros(record.p, int), delay, np.zeros(record.width - record.p - record.m, int)]


def longest_window(record: Record, delay: int = 0) -> int:
    """The most steps that the record's length and its gaps leave room for."""
    regressors = min((len(record) - delay) // (TRANSITIONS_PER_COEFFICIENT + 1), MAX_REGRESSORS)
    return max(min(MAX_WINDOW, regressors // record.width, (record.depth - delay + 3) // 2), 1)


def best_window(record: Record, delay: Array) -> int:
    """The steps of the ARX model that AICc prefers."""
    longest = longest_window(record, delay.max())
    regressors = Regressors.window(first_lags(record, delay), longest)
    R, taps = regressors.r_factor(record), regressors.size - 1
    products = nested_products(r_factor(R[:, np.r_[taps, :taps, -record.p : 0]]), record.p)
    sizes = 1 + record.width * np.arange(1, longest + 1)
    criteria = Criteria.beside(products[-1], regressors.used(record).sum())
    return 1 + int(criteria.aicc(products[sizes], sizes).argmin())


def dead_times(record: Record) -> Array:
    """For each input, the steps that pass before it has an effect: 0 if the next outputs show it, or none do."""
    window = min(SEARCH_WINDOW, max(longest_window(record) // 2, 1))
    room = min(len(record) // (TRANSITIONS_PER_COEFFICIENT - 1), MAX_SEARCHED) - window * record.width
    reach = max(min(room // record.m, MAX_DELAY, record.depth - window + 1), 0)
    # The first search keeps the early rows, which may hold a test's only step. What acted in them is unknown,
    # and in a log with little noise those errors would hide the finer effects from the second.
    delay = _searched(record, window, reach, window - 1)
    if delay.any():
        delay = _searched(record, window, min(reach, delay.max() + MAX_WINDOW), window - 1 + delay.max())
    return delay


def _searched(record: Record, window: int, reach: int, burn_in: int) -> Array:
    """The first lag of the run of an input's lags that BIC prefers, with every lag of the others allowed for."""
    p, lengths = record.p, window + first_lags(record, np.full(record.m, reach))
    regressors = replace(Regressors.window(np.zeros(record.width, int), lengths), burn_in=burn_in)
    R, delay = regressors.r_factor(record), np.zeros(record.m, int)
    criteria = Criteria.beside(R[-p:, -p:].T @ R[-p:, -p:], regressors.used(record).sum())
    for i in range(record.m):
        own = np.flatnonzero(regressors.columns == p + i)
        others = np.setdiff1d(np.arange(regressors.size), own)
        left = r_factor(R[:, np.r_[others, own, -p:0]])[len(others) :, len(others) :]
        scores = []
        for first in range(reach + 1):
            run = np.arange(first, min(first + MAX_WINDOW, len(own)))
            products = nested_products(r_factor(left[:, np.r_[run, -p:0]]), p)
            coefficients = p * np.arange(len(products))
            coefficients[:2] -= first == 0  # an input that acts at once and only once needs no memory, so it wins ties
            # Among many dead times one fits by chance, so each pays for the shorter ones that were tried.
            scores.append(criteria.bic(products, coefficients).min() + 2 * np.log1p(first))
        delay[i] = np.argmin(scores)
    return delay
