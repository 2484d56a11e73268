"""The transitions of a log, in units that keep a regression well conditioned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.tables.logs import Log

# A model needs this many transitions, or so many for each coefficient of an output, for its errors to be known.
MIN_TRANSITIONS, TRANSITIONS_PER_COEFFICIENT = 30, 5
# An error below these shares of a column's standard deviation, or of its level, is a regression's round-off.
STD_ROUND_OFF, LEVEL_ROUND_OFF = 1e-9, 1e-12
DITHER = "Record again with a random signal added to each input"
DEEP_ROWS, DEEP_SHARES = 1000, (0.125, 0.5)  # enough transitions for a regression, within these shares of them all
STRETCH = 2500  # rows that stay together when a long record is thinned: many times any predictor's memory


@dataclass(frozen=True)
class Record:
    """Columns of p outputs, m inputs and then any measured disturbances, as (value - `mean`) / `std`.

    `starts` lists the rows that begin a transition. An unbroken run of them is a segment.
    """

    values: Array
    starts: Array
    p: int
    m: int
    mean: Array
    std: Array
    range: Array  # the least and the greatest value of each column
    names: tuple[str, ...]

    @classmethod
    def of(cls, log: Log, names: Sequence[str], p: int, m: int) -> "Record":
        """Raises `InputError` if the log is too short for any model, or has a column that never changes."""
        if len(log.starts) < (needed := max(MIN_TRANSITIONS, TRANSITIONS_PER_COEFFICIENT * (len(names) + 1))):
            raise InputError(
                f"the log has {len(log.starts)} usable transitions in {len(log.values):,} rows, and this model needs "
                f"at least {needed}. Record for longer" + "".join(f"; {note}" for note in log.notes[-2:])
            )
        rows = log.values[log.starts]
        if (size := np.abs(rows).max(axis=0)).max() > 1e100:
            raise InputError(f"{names[size.argmax()]!r} reaches {size.max():.3g}; empty such cells")
        record = cls.scaled(log.values, log.starts, p, m, tuple(names))
        for i in np.flatnonzero(record.range[0] == record.range[1])[:1]:
            remedy = DITHER if p <= i < p + m else "Leave it out of the task"
            raise InputError(f"{names[i]!r} never changes, so the log does not show its effect. {remedy}")
        return record

    @classmethod
    def scaled(cls, values: Array, starts: Array, p: int, m: int, names: tuple[str, ...] = ()) -> "Record":
        """From rows in their own units. A column that never changes keeps its unit."""
        rows = values[starts]
        limits = np.array([rows.min(axis=0), rows.max(axis=0)])
        changes = limits[0] < limits[1]
        mean, std = np.where(changes, rows.mean(axis=0), limits[0]), np.where(changes, rows.std(axis=0), 1.0)
        return cls((values - mean) / std, starts, p, m, mean, std, limits, names)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def width(self) -> int:
        return len(self.mean)

    @property
    def round_off(self) -> Array:
        """The least error in each output that is more than round-off, in its own unit."""
        return np.maximum(STD_ROUND_OFF * self.std, LEVEL_ROUND_OFF * np.abs(self.range).max(axis=0))[: self.p]

    @cached_property
    def age(self) -> Array:
        """For each transition, how many came before it in its segment."""
        index = np.arange(len(self))
        return index - np.maximum.accumulate(np.where(np.diff(self.starts, prepend=-2) > 1, index, 0))

    @cached_property
    def usual_age(self) -> float:
        return float(np.median(self.age))

    @cached_property
    def depth(self) -> int:
        """The steps of past that enough transitions have for a regression to look that far back."""
        return int(np.quantile(self.age, 1 - np.clip(DEEP_ROWS / len(self), *DEEP_SHARES)))

    @cached_property
    def input_changes(self) -> Array:
        """The root-mean-square change of each input in a step, in its own unit."""
        inputs = slice(self.p, self.p + self.m)
        changes = self.values[self.starts + 1, inputs] - self.values[self.starts, inputs]
        return np.sqrt(np.mean(changes**2, axis=0) + 1e-300) * self.std[inputs]

    def past(self, columns: Array, lags: Array, part: slice | Array) -> Array:
        """Each column at its lag, a row a transition. Before its segment began, a signal counts as steady."""
        return self.values[self.starts[part, None] - np.minimum(lags, self.age[part, None]), columns]

    def after(self, part: slice | Array) -> Array:
        """The outputs at the end of each transition."""
        return self.values[self.starts[part] + 1, : self.p]

    def first(self, count: int) -> "Record":
        return replace(self, starts=self.starts[:count])

    def busiest(self, count: int) -> "Record":
        """About `count` transitions, in the stretches where the inputs move most. Each input has an equal say."""
        if len(self) <= count:
            return self
        inputs, length = self.values[:, self.p : self.p + self.m], min(STRETCH, count)
        moves = (inputs[self.starts + 1] - inputs[self.starts]) ** 2
        activity = np.add.reduceat(moves, np.arange(0, len(self), length))
        rank = (-activity).argsort(axis=0, kind="stable").argsort(axis=0).min(axis=1)
        chosen = rank.argsort(kind="stable")[: count // length]
        return replace(self, starts=self.starts[np.isin(np.arange(len(self)) // length, chosen)])
