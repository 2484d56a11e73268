"""Read a measured log as people save it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import expand_home
from cclqr_gym.core.validation import Array

from . import cells
from .columns import position, read_columns
from .files import open_table
from .layout import Table, Wanted
from .times import COUNTER_NAMES, SECONDS, regular_steps, runs_one_way, time_columns, time_unit

# Periods within this share of one another are the same, up to a clock's drift and rounding.
SAME_PERIOD = 0.05


@dataclass(frozen=True)
class Log:
    """The named columns of a log, oldest row first, with NaN where a cell holds no number.

    `starts` lists the rows that begin a transition: they and the next are complete, and one step apart.
    `lines` gives each row's line in the file, and `notes` tells of all that was left out or assumed.
    """

    values: Array
    starts: Array
    lines: Array
    dt: float | None = None
    notes: tuple[str, ...] = ()
    time_unit: str | None = None  # of dt, where the log shows it
    sources: tuple[tuple[int, str], ...] = ()  # the first row and the name of each log that was joined into this

    @classmethod
    def from_array(cls, values: Array, dt: float | None = None) -> "Log":
        """Evenly spaced rows that are in memory already. A NaN splits the record."""
        values = np.asarray(values, dtype=float)
        if values.ndim != 2:
            raise InputError(f"a log needs a row a step, but found {check.shape_text(values.shape)}")
        return cls(values, np.flatnonzero(_complete_pairs(values)), np.arange(1, len(values) + 1), dt)

    def place(self, row: int) -> str:
        """Where a row is in the user's files."""
        names = [name for first, name in self.sources if first <= row]
        return f"line {self.lines[row]}" + "".join(f" of {name}" for name in names[-1:])


def joined(logs: Sequence[Log], names: Sequence[str]) -> Log:
    """Logs of one plant as one, in which no transition spans two. Each note then names its log."""
    if len(logs) == 1:
        return logs[0]
    timed = [(name, log.dt, log.time_unit or "") for log, name in zip(logs, names, strict=True) if log.dt is not None]
    for (one, dt, unit), (other, its_dt, its_unit) in pairwise(timed):
        conversion = SECONDS[its_unit] / SECONDS[unit] if {unit, its_unit} <= SECONDS.keys() else 1.0
        if abs(conversion * its_dt / dt - 1) > SAME_PERIOD:
            steps = f"{dt:g} {unit}".strip(), f"{its_dt:g} {its_unit}".strip()
            raise InputError(
                f"{one} has a row every {steps[0]}, but {other} every {steps[1]}. Logs of one plant need one step: "
                "resample one or, if only their units differ, name each in its header, as in 'time (ms)'"
            )
    for i, log in enumerate(logs):
        for j in (j for j in range(i) if np.array_equal(logs[j].values, log.values, equal_nan=True)):
            raise InputError(f"{names[j]} and {names[i]} hold the same rows, which would count twice; leave one out")
    _, period, its_unit = max(timed, key=lambda each: bool(each[2]), default=("", None, ""))
    firsts = np.cumsum([0, *(len(log.values) for log in logs[:-1])]).tolist()
    return Log(
        np.vstack([log.values for log in logs]),
        np.concatenate([log.starts + first for log, first in zip(logs, firsts, strict=True)]),
        np.concatenate([log.lines for log in logs]),
        period,
        tuple(f"{name}: {note}" for log, name in zip(logs, names, strict=True) for note in log.notes),
        its_unit or None,
        tuple(zip(firsts, names, strict=True)),
    )


def read_log(
    path: str | PathLike[str],
    names: Sequence[str],
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
) -> Log:
    """The named columns of a text file or an .xlsx workbook.

    Args:
        path: The log.
        names: The columns to read, in any letter case, with or without their units.
        time: The time column, or "none" for evenly spaced rows. It is looked for otherwise.
        columns: The names of all the columns, for a log without a header.
        decimal: "point" or "comma", where 1,234 could be either.
        date_order: "day-first" or "month-first", where 01/02/2024 could be either.
        sheet: The workbook's sheet, where several have the columns.
    """
    path, notes = expand_home(path), list[str]()
    decimal = decimal and check.choice("decimal", decimal, cells.DECIMALS)
    date_order = date_order and check.choice("date order", date_order, cells.DATE_ORDERS)
    with open_table(path, Wanted(names, len(names)), sheet, notes) as table:
        header = _header(table, names, columns, notes)
        wanted = [position(name, header) for name in names]
        if len(set(wanted)) < len(wanted):
            twice = next(header[i] for i in wanted if wanted.count(i) > 1)
            raise InputError(f"the task names the column {twice!r} twice; keep one")
        clock = time_columns(header, table.sample, wanted)
        if time is not None and time.lower() == "none":
            clock = []
        elif time is not None and position(time, header) not in clock:
            clock = [position(time, header)]
        lines, values, stamped = read_columns(table, header, wanted, clock, notes, decimal, date_order)
        dt, unit = None, None
        if clock:
            steps = np.diff(values[:, -1])
            if (steps < 0).sum() > (steps >= 0).sum():
                values, lines = values[::-1], lines[::-1]
                notes.append("the newest row comes first, so the log is read from the bottom up")
            regular, dt = regular_steps(values[:, -1], lines, notes)
            dt = None if cells.split_unit(header[clock[-1]])[0] in COUNTER_NAMES else dt
            unit = None if dt is None else "s" if stamped else time_unit(header[clock[-1]], values[:, -1])
        else:
            regular = _unbroken(lines, time is None, notes)
    starts = np.flatnonzero(regular & _complete_pairs(values))
    return Log(values[:, : len(names)], starts, lines, dt, tuple(notes), unit)


def _complete_pairs(values: Array) -> Array:
    return np.asarray((np.isfinite(values[:-1]) & np.isfinite(values[1:])).all(axis=1))


def _header(table: Table, names: Sequence[str], columns: Sequence[str] | None, notes: list[str]) -> list[str]:
    width = max(i + 1 for row in table.sample for i, cell in enumerate(row) if cell.strip())
    if columns is not None:
        if not width <= len(columns) <= table.width:
            raise InputError(f"--columns gives {len(columns)} names, but the rows have {width} cells")
        return [name.strip() for name in columns]
    if table.header is not None:
        return table.header
    first = [row[0] for row in table.sample]
    timed = width == len(names) + 1 and (cells.is_stamp(first[0]) or runs_one_way(first))
    if width != len(names) + timed:
        raise InputError(f"found no header with {names[0]!r}; name the {width} columns with --columns A,B,...")
    header = ["time"] * timed + list(names)
    notes.append(f"there is no header, so the columns are taken as {', '.join(header)}. If not, give --columns")
    return header


def _unbroken(lines: Array, unasked: bool, notes: list[str]) -> Array:
    """With no times to go by, an empty line may part two recordings, unless one follows every row."""
    if unasked:
        notes.append("found no time column, so the rows are taken as evenly spaced. Name one with --time")
    spacing = np.diff(lines)
    regular = spacing == spacing.min(initial=len(lines) + lines[-1])
    if not regular.all():
        first = lines[:-1][~regular][0] + 1
        notes.append(f"the record is split at {(~regular).sum():,} empty row(s), first at line {first}")
    return regular
