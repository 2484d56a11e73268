"""Choose the order and the dead times: the least model that predicts about as well as any."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from cclqr_gym.core.linalg import r_factor
from cclqr_gym.core.validation import Array

from .criteria import Criteria
from .lags import first_lags, longest_window
from .prediction_error import Predictor, grown, refined, slowest_pole, subspace_estimates
from .record import TRANSITIONS_PER_COEFFICIENT, Record
from .regressors import Regressors
from .resonance import with_resonance

MAX_HIDDEN = 24  # states, unless the user asks for more
PATIENCE = 2  # orders that bring nothing before the search ends, since an oscillation needs two states at once
HOPELESS = 300  # a start that is this far behind in BIC is not worth refining
LEAST_WINDOW = 4  # of the regression that a subspace estimate is made from
NEW_POLES = (0.0, 0.95)  # a further state starts as a short memory, or as a slow load


def select(record: Record, hidden: int | None, delay: Array, window: int, *, may_move: bool) -> Regressors:
    """The regressors of the model that BIC prefers, or of the best with `hidden` states.

    `window` is that of a long regression at these dead times. They are only a first guess if they `may_move`.
    """
    search = _Search(record, hidden, delay, window)
    best = search.best_order(delay)
    if may_move and len(best.regressors.F) and (moved := search.best_delay(best)) is not best:
        best = min(moved, search.best_order(search.delay(moved)), key=search.score)
    best = search.with_resonances(best)
    if not len(best.regressors.F):  # there is no state to settle, so only the dead time costs rows
        return Regressors.window(best.regressors.lags, 1)
    return _whitened(best.regressors, record)


def _whitened(regressors: Regressors, record: Record) -> Regressors:
    """With hidden states that are uncorrelated and of unit size, so that a controller needs few digits."""
    ones_first = np.r_[regressors.size - 1, record.width : regressors.size - 1]
    root = r_factor(regressors.r_factor(record)[:, ones_first])[1:, 1:].T / np.sqrt(len(record))
    return replace(regressors, F=np.linalg.solve(root, regressors.F @ root), G=np.linalg.solve(root, regressors.G))


class _Search:
    """Models of one record, all judged on the same transitions."""

    def __init__(self, record: Record, hidden: int | None, delay: Array, window: int) -> None:
        self.record, self.hidden, self.first_delay = record, hidden, delay
        self.window = max(window, min(LEAST_WINDOW, longest_window(record, delay.max())))
        self.burn_in = self.window - 1 + delay.max()
        self.long = Predictor.fitted(Regressors.window(first_lags(record, delay), self.window), record)
        self.criteria = Criteria.beside(self.long.products, self.long.regressors.used(record).sum())
        room = self.criteria.count // (2 * TRANSITIONS_PER_COEFFICIENT) - record.width
        self.most_hidden = min(MAX_HIDDEN, room) if hidden is None else hidden

    def delay(self, predictor: Predictor) -> Array:
        return predictor.regressors.lags[self.record.p : self.record.p + self.record.m]

    def score(self, predictor: Predictor) -> float:
        """BIC. A dead time shorter than the long regression's counts as one more coefficient."""
        shortened = int((self.delay(predictor) < self.first_delay).sum())
        return float(self.criteria.bic(predictor.products, predictor.free_coefficients + shortened))

    def best_order(self, delay: Array) -> Predictor:
        """Add states one by one. The errors have local minima, so each order is reached in two ways."""
        record, first, may_pay = self.record, first_lags(self.record, delay), True
        best = latest = Predictor.fitted(Regressors.window(first, 1, self.burn_in), record)
        estimates = subspace_estimates(record, first, self.window, self.burn_in, self.criteria.floor)
        poles = np.minimum(NEW_POLES, slowest_pole(record) ** 2)
        for hidden in range(1, self.most_hidden + 1):
            larger = self._best_of(grown(latest, record, pole, self.criteria) for pole in poles)
            starts = sorted([larger, *(Predictor.fitted(one, record) for one in islice(estimates, 1))], key=self.score)
            latest = min((refined(start, record, self.criteria) for start in starts[: 1 + may_pay]), key=self.score)
            best = min(best, latest, key=self.score) if self.hidden is None else latest
            # Whether a further state would pay if it predicted as well as the long regression.
            may_pay = self.score(replace(latest, products=self.long.products)) < self.score(best)
            if hidden >= len(best.regressors.F) + PATIENCE and not may_pay:
                break
        return best

    def best_delay(self, best: Predictor) -> Predictor:
        """At one order, move each dead time while that helps: a long regression misses first effects that are small."""
        tried = {tuple(self.delay(best))}
        for i in range(self.record.m):
            before = None
            while before != (steps := self.delay(best)[i]):
                before = steps
                for moved in sorted({0, steps // 2, max(steps - 1, 0), steps + 1}):
                    delay = np.where(np.arange(self.record.m) == i, moved, self.delay(best))
                    if tuple(delay) not in tried:
                        tried.add(tuple(delay))
                        best = min(best, self._at_delay(best, delay), key=self.score)
        return best

    def with_resonances(self, best: Predictor) -> Predictor:
        """Add the modes that ring too faintly and too long for a subspace estimate to show, while they pay."""
        while self.hidden is None and len(best.regressors.F) + 2 <= self.most_hidden:
            if (ringing := with_resonance(best.regressors, self.record)) is None:
                break
            larger = refined(Predictor.fitted(ringing, self.record), self.record, self.criteria)
            if self.score(larger) >= self.score(best):
                break
            best = larger
        return best

    def _at_delay(self, best: Predictor, delay: Array) -> Predictor:
        first, hidden = first_lags(self.record, delay), len(best.regressors.F)
        estimates = subspace_estimates(self.record, first, self.window, self.burn_in, self.criteria.floor)
        start = self._best_of([replace(best.regressors, lags=first), *islice(estimates, hidden - 1, hidden)])
        return refined(start, self.record, self.criteria) if self.score(start) < self.score(best) + HOPELESS else start

    def _best_of(self, candidates: Iterable[Regressors]) -> Predictor:
        return min((Predictor.fitted(each, self.record) for each in candidates), key=self.score)
