"""Read recorded noise: a table with a row a step, in which the order of the rows does not matter."""

import difflib
import re
from collections.abc import Collection, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

from . import cells
from .columns import position, read_columns
from .files import open_table
from .layout import Table, Wanted
from .times import runs_one_way, time_columns

FLAG = "noise."
NEAR_MISS = 0.8  # a word this like a name is that name misspelt
MAX_NAME = 100  # characters of a heading that are searched for names


def read_samples(
    path: Path,
    count: int,
    names: Sequence[str],
    columns: Sequence[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[Array, list[str]]:
    """The complete rows of `count` columns, and notes on all that was left out.

    The options are the keys of a problem's `noise` table. `columns` chooses among a header's names. Without it,
    a header that has all of the entries' `names` gives their order, and no other header may contradict it.
    """
    notes: list[str] = []
    decimal = decimal and check.choice("noise.decimal", decimal, cells.DECIMALS)
    with open_table(path, Wanted(columns, count, FLAG), sheet, notes) as table:
        width = max(i + 1 for row in table.sample for i, cell in enumerate(row) if cell.strip())
        header = table.header or []
        header = [name or f"column {i + 1}" for i, name in enumerate([*header, *[""] * (width - len(header))])]
        if not columns and all(cells.matches(name, header) for name in names):
            columns = names
        wanted = [position(name, header) for name in columns]
        clock = _time_columns(table, header[:width], wanted, count, notes)
        if not wanted:
            wanted = _noise_columns(table, header[:width], clock, count)
            if names and table.header is not None:
                _check_order([header[i] for i in wanted], names, notes)
        if len(set(wanted)) != count:
            raise InputError(f"the noise has {count} entries, but noise.columns names {len(set(wanted))}")
        lines, values, _ = read_columns(table, header, wanted, clock, notes, decimal, cells.EITHER_ORDER, FLAG)
    is_numbered = table.header is None and table.sample[0][:count] == list(map(str, range(count)))
    if count > 1 and is_numbered and (values % 1 > 0).any():
        notes.append(f"line {lines[0]} is taken for a header that numbers the columns")
        lines, values = lines[1:], values[1:]
    spacing = np.diff(lines)
    if (gaps := spacing > spacing.min(initial=lines[-1])).any():
        notes.append(f"passed over empty rows in {gaps.sum():,} place(s), first at line {lines[:-1][gaps][0] + 1}")
    if count == 1 and table.header and re.search(r"\d[.,]\d", header[0]):
        notes.append(f"{check.brief(header[0])} is taken for a header")
    return values[np.isfinite(values).all(axis=1), :count], [f"{path.name}: {note}" for note in notes]


def _time_columns(table: Table, header: list[str], taken: list[int], count: int, notes: list[str]) -> list[int]:
    """The time, or a count of the rows. A row without one, such as a total, is no sample."""
    clock = time_columns(header, table.sample, taken)
    is_unnamed = table.header is not None and not table.header[0]  # as pandas leaves its index
    if (
        not (clock or taken)
        and (is_unnamed or len(header) == count + 1)
        and runs_one_way([row[0] for row in table.sample])
    ):
        clock = [0]
    if clock and table.header is None:
        notes.append("there is no header, and the first column is taken for the time")
    return clock


def _noise_columns(table: Table, header: list[str], clock: list[int], count: int) -> list[int]:
    """Every column of numbers but the time."""
    wanted = [i for i in range(len(header)) if i not in clock and _holds_numbers(table, i)]
    if (example := _split_decimal(table)) is not None:
        raise InputError(
            f"{example!r} looks like one number with a decimal comma, but the noise has {count} entries. "
            "Write decimals with a point, or put semicolons between the cells"
        )
    if len(wanted) != count:
        hint = "If numbers hold decimal commas, put semicolons between the cells"
        if table.header is not None and len(wanted) > count:
            hint = f"Choose among {check.brief([header[i] for i in wanted])} with noise.columns. {hint}"
        raise InputError(f"it has {len(wanted)} column(s) of samples, but the noise has {count} entries. {hint}")
    return wanted


def _check_order(header: Sequence[str], names: Sequence[str], notes: list[str]) -> None:
    """Columns that are taken by position must not be headed by the name of another entry."""
    spellings = {"".join(_words(name)) for name in names}
    hints = [_names_in(column, spellings) for column in header]
    unclear = [(column, name) for column, name in zip(header, names, strict=True) if not cells.matches(name, [column])]
    if any(found and "".join(_words(name)) not in found for found, name in zip(hints, names, strict=True)):
        others = [column for column, _ in unclear if not cells.matches(column, names)]
        raise InputError(
            f"its columns {check.brief(header)} seem to be in another order than {check.brief(list(names))}, and "
            f"{check.brief((others or header)[0])} is none of those. Rename the columns, or list them in the right "
            "order in noise.columns"
        )
    if any(hints) and (guessed := [(c, name) for c, name in unclear if not hints[header.index(c)]]):
        column, name = guessed[0]
        notes.append(f"{column!r} is taken for {name!r}, by its position. List the columns in noise.columns to confirm")


def _names_in(column: str, spellings: Collection[str]) -> set[str]:
    """The names that a column's heading holds as words, as in level_m or wLevel, or else nearly spells."""
    words = _words(column)
    phrases = {"".join(words[i:j]) for i, j in combinations(range(len(words) + 1), 2)}
    if found := phrases.intersection(spellings):
        return found
    return {near for word in words for near in difflib.get_close_matches(word, spellings, 1, NEAR_MISS)}


def _words(name: str) -> list[str]:
    """Those of a name, in lower case and without its unit."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:MAX_NAME])
    return re.findall(r"[^\W\d_]+|\d+", cells.without_unit(parted).casefold())


def _holds_numbers(table: Table, column: int) -> bool:
    """Whether a column is not a named one of remarks, or empty."""
    return any(cells.is_number(row[column]) if table.header else row[column].strip() for row in table.sample)


def _split_decimal(table: Table) -> str | None:
    """Two neighbouring cells that must be the halves of one number, such as 0 and 063, or -0 and 5."""
    if table.separator == "," and not any(set(cell) & set(".,") for row in table.sample for cell in row):
        for row in table.sample:
            if found := re.search(r"(?:^|,)(-?\d+,0\d+|-0,\d+)(?:,|$)", ",".join(row)):
                return found[1]
    return None
