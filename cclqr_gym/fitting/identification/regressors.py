"""What a model predicts the next outputs from, and least squares on a record of any length."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.linalg import r_factor
from cclqr_gym.core.validation import Array

from .kernels import filtered
from .record import Record

BATCH = 2**20  # numbers at a time, so that a long log needs little memory
# A column is a combination of others if less than this share of its standard deviation is left unexplained by them.
DEPENDENT = 1e-6
# Each regressor gets this share of its own, or round-off would choose its direction in a later factorisation.
RIDGE = 1e-10


@dataclass(frozen=True)
class Regressors:
    """[taps; g; 1], where the taps are `columns` of the record at their `lags`, and g' = Fg + G·taps.

    g is what a plant's hidden states would be estimated at. Without it, this is the window of an ARX model.
    The first `burn_in` transitions of each segment only fill the taps and g.
    """

    columns: Array
    lags: Array
    F: Array
    G: Array
    burn_in: int

    @classmethod
    def window(cls, first: Array, length: Array | int, burn_in: int | None = None) -> "Regressors":
        """`length` successive values of each column, from its `first` lag on. The newest of every column lead."""
        length = np.broadcast_to(length, len(first))
        steps, columns = np.nonzero(np.arange(length.max())[:, None] < length)
        lags = first[columns] + steps
        burn_in = int(lags.max()) if burn_in is None else burn_in
        return cls(columns, lags, np.zeros((0, 0)), np.zeros((0, len(lags))), burn_in)

    @property
    def size(self) -> int:
        return len(self.lags) + len(self.F) + 1

    @property
    def settle(self) -> Array:
        """The matrix that turns a steady drive of g into g."""
        return np.linalg.inv(np.eye(len(self.F)) - self.F)

    def steady(self, width: int) -> Array:
        """The regressors, but for the 1, as a matrix on columns that have always had the same values."""
        taps = np.eye(width)[self.columns]
        return np.vstack([taps, self.settle @ self.G @ taps])

    def used(self, record: Record) -> Array:
        """Which transitions are predicted."""
        return record.age >= self.burn_in

    def every_row(self, record: Record, numbers_per_row: int) -> Iterator[tuple[slice, Array]]:
        """Batches of transitions with their regressors, those of the burn-in too."""
        rows, state, settle = max(BATCH // numbers_per_row, 1), np.zeros(len(self.F)), self.settle
        for start in range(0, len(record), rows):
            taps = record.past(self.columns, self.lags, part := slice(start, start + rows))
            g = taps[:, :0]
            if len(self.F):
                g = filtered(np.ascontiguousarray(self.F), taps @ self.G.T, settle, record.age[part], state)
            yield part, np.column_stack([taps, g, np.ones(len(taps))])

    def batches(self, record: Record) -> Iterator[tuple[Array, Array]]:
        """Batches of the regressors, and of the outputs that they predict."""
        used = self.used(record)
        for part, regressors in self.every_row(record, self.size):
            yield regressors[used[part]], record.after(part)[used[part]]

    def r_factor(self, record: Record) -> Array:
        """The R factor (of QR) of [regressors, next outputs]: a few rows on which least squares gives the same."""
        found = np.diag(np.r_[np.full(self.size, RIDGE * np.sqrt(len(record))), np.zeros(record.p)])
        for regressors, after in self.batches(record):
            found = r_factor(np.vstack([found, np.hstack([regressors, after])]))
        return found
