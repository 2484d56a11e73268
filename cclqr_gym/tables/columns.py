"""Read a table's columns as numbers, and account for every row that cannot be used."""

import re
from collections.abc import Sequence

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

from . import cells
from .layout import RECALCULATE, Table

# More garbled numbers or ragged rows than these shares, and than a few, are a misunderstood format, not accidents.
ACCIDENTS, RAGGED, FEW = 0.02, 0.1, 3
CHUNK = 512  # rows whose cells are held as separate strings at one time


def read_columns(
    table: Table,
    header: Sequence[str],
    wanted: list[int],
    clock: list[int],
    notes: list[str],
    decimal: str | None = None,
    date_order: str | None = None,
    flag: str = "--",
) -> tuple[Array, Array, bool]:
    """Each row's line; its values, NaN where there is none; and whether the time, which comes last, is stamped.

    `clock` is the time's column, or a date's and a time of day's, or empty. `flag` is as in `Wanted`.
    """
    lines, texts, ragged = _columns(table, len(header), wanted + clock, notes)
    stamped = bool(clock) and any(cells.is_stamp(cell) for cell in texts[-1].split("\n", 20)[:20])
    if len(clock) == 2:
        pairs = zip(*(text.split("\n") for text in (texts.pop(-2), texts.pop())), strict=True)
        texts.append("\n".join(f"{day.removesuffix(' 00:00:00')} {hour}" for day, hour in pairs))
    labels = [header[i] for i in wanted + clock[-1:]]
    numeric = texts[: len(texts) - stamped]
    read = list(map(cells.numbers, numeric, _decimals(numeric, labels, decimal, flag)))
    read += [cells.stamps(texts[-1], date_order)] if stamped else []
    for label, text, values in zip(labels, texts, read, strict=True):
        _account(label, text, np.isnan(values) & ~ragged, lines, len(lines) - ragged.sum(), notes)
    notes += [RECALCULATE.format(table.uncalculated[i]) for i in wanted + clock if i in table.uncalculated][:1]
    return lines, np.column_stack(read), stamped


def position(name: str, header: Sequence[str]) -> int:
    """The one column that a name fits."""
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


def _decimals(texts: list[str], labels: list[str], given: str | None, flag: str) -> list[str]:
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
                    f"{example!r} in {label!r} can be read two ways; give {flag}decimal point or {flag}decimal comma"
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
