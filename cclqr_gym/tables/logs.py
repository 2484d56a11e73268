"""Read a measured log as people save it, and account for every row that cannot be used."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

from . import cells
from .files import Table, open_table
from .times import COUNTER_NAMES, regular_steps, runs_one_way, time_columns

# More garbled numbers or ragged rows than these shares, and than a few, are a misunderstood format, not accidents.
ACCIDENTS, RAGGED, FEW = 0.02, 0.1, 3
CHUNK = 512  # rows whose cells are held as separate strings at one time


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

    @classmethod
    def from_array(cls, values: Array, dt: float | None = None) -> "Log":
        """Evenly spaced rows that are in memory already. A NaN splits the record."""
        values = np.asarray(values, dtype=float)
        if values.ndim != 2:
            raise InputError(f"a log needs a row a step, but found {check.shape_text(values.shape)}")
        return cls(values, np.flatnonzero(_complete_pairs(values)), np.arange(1, len(values) + 1), dt)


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
    path, notes = Path(path).expanduser(), list[str]()
    decimal = decimal and check.choice("decimal", decimal, cells.DECIMALS)
    date_order = date_order and check.choice("date order", date_order, cells.DATE_ORDERS)
    try:
        table = open_table(path, names, sheet, notes)
        header = _header(table, names, columns, notes)
        wanted = [_position(name, header) for name in names]
        if len(set(wanted)) < len(wanted):
            twice = next(header[i] for i in wanted if wanted.count(i) > 1)
            raise InputError(f"the task names the column {twice!r} twice; keep one")
        clock = time_columns(header, table.sample, wanted)
        if time is not None and time.lower() == "none":
            clock = []
        elif time is not None and _position(time, header) not in clock:
            clock = [_position(time, header)]
        lines, texts, ragged = _columns(table, len(header), wanted + clock, notes)
        stamped = bool(clock) and any(cells.is_stamp(cell) for cell in texts[-1].split("\n", 20)[:20])
        if len(clock) == 2:
            pairs = zip(*(text.split("\n") for text in (texts.pop(-2), texts.pop())), strict=True)
            texts.append("\n".join(f"{day.removesuffix(' 00:00:00')} {hour}" for day, hour in pairs))
        labels = [header[i] for i in wanted + clock[-1:]]
        numeric = texts[: len(texts) - stamped]
        read = list(map(cells.numbers, numeric, _decimals(numeric, labels, decimal)))
        read += [cells.stamps(texts[-1], date_order)] if stamped else []
        for label, text, values in zip(labels, texts, read, strict=True):
            _account(label, text, np.isnan(values) & ~ragged, lines, len(lines) - ragged.sum(), notes)
        values, dt = np.column_stack(read), None
        if clock:
            steps = np.diff(values[:, -1])
            if (steps < 0).sum() > (steps >= 0).sum():
                values, lines = values[::-1], lines[::-1]
                notes.append("the newest row comes first, so the log is read from the bottom up")
            regular, dt = regular_steps(values[:, -1], lines, notes)
            dt = None if cells.split_unit(labels[-1])[0] in COUNTER_NAMES else dt
        else:
            regular = _unbroken(lines, time is None, notes)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path.name}: {error}") from None
    starts = np.flatnonzero(regular & _complete_pairs(values))
    return Log(values[:, : len(names)], starts, lines, dt, tuple(notes))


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


def _position(name: str, header: Sequence[str]) -> int:
    found = cells.matches(name, header)
    if len(found) > 1:
        places = " and ".join(f"{i + 1} ({header[i]})" for i in found)
        raise InputError(f"{name!r} fits the columns {places}; give its unit too, or rename one")
    if not found:
        listed = ", ".join(map(check.brief, header[:30])) + ", ..." * (len(header) > 30)
        raise InputError(f"no column is called {name!r}; the columns are {listed}")
    return found[0]


def _columns(table: Table, named: int, wanted: list[int], notes: list[str]) -> tuple[Array, list[str], Array]:
    """Each row's line, each wanted column as a cell a line, and which rows have too few or too many cells."""
    least, blank = max(min(named, table.width), max(wanted) + 1), [""] * named
    lines, odd, chunk = list[int](), list[tuple[int, int]](), list[list[str]]()
    pieces: list[list[str]] = [[] for _ in wanted]

    def flush() -> None:  # a string a cell would take ten times the memory of the file
        for piece, i in zip(pieces, wanted, strict=True):
            piece.append("\0".join([row[i] for row in chunk]).replace("\n", " "))
            if piece[-1].count("\0") >= len(chunk):
                piece[-1] = "\0".join([re.sub("[\0\n]", "\ufffd", row[i]) for row in chunk])
        chunk.clear()

    for line, row in table.rows:
        if len(row) != named and (table.spaced or len(row) < least or "".join(row[named:]).strip()):
            odd.append((len(lines), len(row)))
            row = blank
        if len(chunk) == CHUNK:
            flush()
        lines.append(line)
        chunk.append(row)
    flush()
    ragged = np.zeros(len(lines), dtype=bool)
    if odd:
        ragged[[row for row, _ in odd]] = True
        first = f"line {lines[odd[0][0]]} has {odd[0][1]}"
        if sum(count > 1 for _, count in odd) > max(RAGGED * len(lines), min(FEW, len(lines) / 2)):
            raise InputError(
                f"{len(odd):,} rows do not have {named} cells ({first}); name every column in the header, "
                "and if numbers hold commas, put semicolons between the cells"
            )
        notes.append(f"left out {len(odd):,} row(s) without {named} cells ({first})")
    return np.array(lines), ["\n".join(piece).replace("\0", "\n") for piece in pieces], ragged


def _decimals(texts: list[str], labels: list[str], given: str | None) -> list[str]:
    """Each column's decimal mark: the one it shows or, if it shows none, the one that the others do."""
    shown = [cells.decimal_of(text) for text in texts]
    others, result = set(shown) - {None}, []
    for text, label, own in zip(texts, labels, shown, strict=False):
        decimal = own or given
        if decimal is None and "," in text and len(others) == 1:
            decimal = next(iter(others))
        elif decimal is None and ("," in text or "comma" in others):
            marked = (found[0].strip() for found in re.finditer(r"^.*[.,].*", text, re.MULTILINE))
            if example := next(filter(cells.is_number, marked), None):
                raise InputError(
                    f"{example!r} in {label!r} can be read two ways; give --decimal point or --decimal comma"
                )
        result.append(decimal or "point")
    return result


def _account(label: str, text: str, unread: Array, lines: Array, rows: int, notes: list[str]) -> None:
    """Report the cells of a column that hold no value, and refuse if that looks like no accident."""
    if not unread.any():
        return
    column = text.split("\n")
    found = [(lines[i], column[i].strip()) for i in np.flatnonzero(unread)]
    garbled = [(line, cell) for line, cell in found if re.search(r"\d", cell) and not cell.startswith("#")]
    line, cell = (garbled or found)[0]
    example = f"line {line} " + (f"has {check.brief(cell)}" if cell else "is empty")
    if len(found) == rows or len(garbled) > max(ACCIDENTS * rows, 2):
        raise InputError(
            f"cannot read {len(found):,} of the {rows:,} cells of {label!r} ({example}); "
            "write plain numbers such as -12.5, and times such as 2024-01-31 13:45:00"
        )
    notes.append(f"left out {len(found):,} row(s) with no value for {label!r} ({example})")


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
