"""Find the header and the rows of numbers among a file's rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError

from .cells import is_missing, is_number, is_stamp, matches

MAX_BYTES = 1 << 30  # reading takes several times a file's size in memory
MAX_COLUMNS = 16_384  # as in a spreadsheet
# The layout is judged from this many rows, so the header must be among them.
SAMPLE = 300
CELLS = 200  # of a row are looked at, which is enough to tell numbers from words
NO_ROWS = "found no rows with a plain number, such as -12.5, in each column that is needed"
RECALCULATE = "cell {} has a formula with no stored value: open the workbook in a spreadsheet, recalculate and save it"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Wanted:
    """What a reader looks for: `count` columns of numbers, with their `names` if it knows them.

    `flag` is what its user writes before the name of an option, as in --sheet.
    """

    names: Sequence[str]
    count: int
    flag: str = "--"

    def is_data(self, cells: Sequence[str]) -> bool:
        """Whether a row has numbers enough. A title may well hold one."""
        return sum(map(is_number, cells[:CELLS])) >= min(2, self.count)

    def found_in(self, cells: Sequence[str]) -> int:
        """How many of the names a row holds."""
        header = header_names(cells)
        return sum(bool(matches(name, header)) for name in self.names)


@dataclass
class Table:
    """The column names (None if there is no header), the usual count of cells, and (line, cells) a row.

    Where cells are only `spaced` apart, one that is missing shifts the rest. `uncalculated` has, for a column of
    a workbook, the first cell so far whose formula has no value.
    """

    header: list[str] | None
    width: int
    rows: Iterator[Row]
    sample: list[list[str]]
    spaced: bool = False
    separator: str = ""
    uncalculated: dict[int, str] = field(default_factory=dict)


def header_names(cells: Sequence[str]) -> list[str]:
    """A header's names, without the comment mark that NumPy and MATLAB put before it."""
    names = [" ".join(cell.split()) for cell in cells]
    first = names[0].lstrip("#% ")
    return [first, *names[1:]]


def no_rows(lines: Sequence[str]) -> InputError:
    """The error for a file that begins with these lines, and holds no table."""
    last = next((line for line in reversed(lines) if line.strip()), None)
    return InputError("it is empty" if last is None else f"{NO_ROWS}, only such as {check.brief(last)}")


def find_table(rows: Iterator[Row], wanted: Wanted) -> Table:
    """The table among rows that may begin with a title."""
    sample = list(islice(rows, SAMPLE))
    widths = Counter(len(cells) for _, cells in sample if wanted.is_data(cells))
    if not widths:
        raise no_rows([", ".join(cells) for _, cells in sample])
    width = widths.most_common(1)[0][0]

    def is_whole(cells: list[str]) -> bool:
        return len(cells) == width and wanted.is_data(cells)

    start = next(i for i, (_, cells) in enumerate(sample) if is_whole(cells))
    titles = [i for i, (_, cells) in enumerate(sample) if i <= start or not any(map(is_number, cells))]

    def merit(i: int) -> tuple[int, bool, bool, int]:
        cells = sample[i][1]
        words = sum(
            bool(cell.strip()) and not (is_number(cell) or is_stamp(cell) or is_missing(cell)) for cell in cells
        )
        heading = i < start and 2 * words > width - (not cells[0].strip()) and not any(map(is_number, cells))
        # Above a single column, a title is as wide as the header, which is then the last of them.
        return wanted.found_in(cells), heading and len(cells) >= width - 1, i <= start, -i if width > 1 else i

    best = max(titles, key=merit)
    header = header_names(sample[best][1]) if any(merit(best)[:2]) else None
    if header is None:  # a damaged first row is a row still, and must be reported as one
        first = next(i for i, (_, cells) in enumerate(sample) if any(map(_is_value, cells)))
        body = sample[first:]
    else:
        body = [row for row in sample[:best] if is_whole(row[1])] * (best > start + 1) + sample[best + 1 :]
    data = [cells for _, cells in body if is_whole(cells)]
    if not data:
        raise InputError("found no rows of numbers below the header")
    return Table(header, width, chain(body, rows), data)


def _is_value(cell: str) -> bool:
    """Whether a cell is no word: a number, a missing one, or several that another separator parts."""
    return is_number(cell) or is_missing(cell) or bool(re.fullmatch(r"[-+.\s]*\d[-+\d.,;|eE\s]*", cell))
