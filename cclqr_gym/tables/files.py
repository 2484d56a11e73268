"""Find the table in a text file or a workbook: its separator, its header and its rows."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, product
from pathlib import Path

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import decode, read_bytes

from .cells import is_number, is_stamp, matches

MAX_BYTES = 1 << 30
# The layout is judged from this many rows, so the header must be among them.
SAMPLE = 300
LEGACY = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp950", "cp949", "cp850")
# Commas come after the marks that files with decimal commas use.
SEPARATORS = ("\t", ";", "|", ",", " ")
# Between spaces, a time of day stays with its date and a unit with its name.
_WORD = re.compile(r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+(?: [(\[][^)\]]*[)\]])?')
_NO_ROWS = "found no rows with a plain number, such as -12.5, for each state and input"

Row = tuple[int, list[str]]


@dataclass
class Table:
    """The column names (None if there is no header), the usual count of cells, and (line, cells) a row.

    Where cells are only `spaced` apart, one that is missing shifts the rest.
    """

    header: list[str] | None
    width: int
    rows: Iterator[Row]
    sample: list[list[str]]
    spaced: bool = False


def open_table(path: Path, names: Sequence[str], sheet: str | None, notes: list[str]) -> Table:
    """The table that has the named columns. Reading its rows may add to `notes`."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\3\4"):
        return _workbook(content, names, sheet)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB", b"\x93NUMPY", b"PAR1", b"\x89HDF")):
        raise InputError("it is neither text nor an .xlsx workbook; save it as CSV or .xlsx")
    if sheet is not None:
        raise InputError("--sheet is for .xlsx workbooks, but this is a text file")
    lines = _text(content, names).split("\n")
    for separator in SEPARATORS:
        sample = list(islice(_split(lines[: 10 * SAMPLE], separator, []), SAMPLE))
        if any(separator in line for line in lines[: 10 * SAMPLE]) and _is_table(sample, separator):
            table = _table(_split(lines, separator, notes), names)
            if separator == "\t" and _is_aligned(table):
                table = _table(_split([re.sub("\t+", "\t", line) for line in lines], "\t", notes), names)
                table.spaced = True
            if separator == " ":
                table = _respaced(table, lines, names)
            return table
    last = next((line for line in reversed(lines[:SAMPLE]) if line.strip()), None)
    raise InputError("it is empty" if last is None else f"{_NO_ROWS}, only such as {check.brief(last)}")


def _text(content: bytes, names: Sequence[str]) -> str:
    """A file does not say which legacy code page it is in, but only the right one spells the task's names."""
    text = decode(content)
    foreign = [name.casefold() for name in names if not name.isascii()]

    def spelt(head: str) -> int:
        return sum(name in head.casefold() for name in foreign)

    best = max(LEGACY, key=lambda encoding: spelt(content[:65536].decode(encoding, "replace")))
    if spelt(content[:65536].decode(best, "replace")) > spelt(text[:65536]):
        return decode(content.decode(best, "replace").encode())
    return text


def _split(lines: Iterable[str], separator: str, notes: list[str], first: int = 1) -> Iterator[Row]:
    """The rows that are not empty, each with its line. `first` is the number of the first line."""
    if separator == " ":
        for line, text in enumerate(lines, first):
            plain = not any(mark in text for mark in ':"([')
            if cells := text.split() if plain else [word.strip('"') for word in _WORD.findall(text)]:
                yield line, cells
        return
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True), first - 1
    try:
        for cells in reader:
            line, last = last + 1, first - 1 + reader.line_num
            if last > line and len(notes) < 5:
                notes.append(f"lines {line} to {last} are read as one row, because a quote spans them")
            if any(cells):
                yield line, cells
    except csv.Error:
        raise InputError(f"line {last + 1} has a cell that never ends; look for an unclosed quote") from None


def _is_data(cells: Sequence[str]) -> bool:
    return sum(map(is_number, cells[:200])) >= 2


def _is_table(sample: list[Row], separator: str) -> bool:
    """Whether rows split into numbers. A title can, by chance, so it is the lower half that counts."""
    lower = [cells for _, cells in sample[len(sample) // 2 :]]
    filled = sum(any(map(is_number, cells)) and len(cells) > 1 for cells in lower)
    glued = separator != "," and any(cell.endswith(",") for cells in lower[:1] for cell in cells)
    return not glued and any(_is_data(cells) for _, cells in sample) and 4 * filled >= len(lower)


def _names(cells: Sequence[str]) -> list[str]:
    """A header's names, without the comment mark that NumPy and MATLAB put before it."""
    names = [" ".join(cell.split()) for cell in cells]
    first = names[0].lstrip("#% ")
    return [first, *names[1:]]


def _found(names: Sequence[str], cells: Sequence[str]) -> int:
    header = _names(cells)
    return sum(bool(matches(name, header)) for name in names)


def _table(rows: Iterator[Row], names: Sequence[str]) -> Table:
    sample = list(islice(rows, SAMPLE))
    widths = Counter(len(cells) for _, cells in sample if _is_data(cells))
    if not widths:
        raise InputError(_NO_ROWS)
    width = widths.most_common(1)[0][0]
    start = next(i for i, (_, cells) in enumerate(sample) if len(cells) == width and _is_data(cells))
    titles = [i for i, (_, cells) in enumerate(sample) if i <= start or not any(map(is_number, cells))]

    def merit(i: int) -> tuple[int, bool, bool, int]:
        cells = sample[i][1]
        words = sum(bool(cell.strip()) and not is_number(cell) and not is_stamp(cell) for cell in cells)
        heading = i < start and 2 * words > width and not any(map(is_number, cells))
        return _found(names, cells), heading and len(cells) >= width - 1, i <= start, -i

    best = max(titles, key=merit)
    header = _names(sample[best][1]) if any(merit(best)[:2]) else None
    if header is None:  # a damaged first row is a row still, and must be reported as one
        body = sample[next(i for i, (_, cells) in enumerate(sample) if any(map(is_number, cells))) :]
    else:
        body = [row for row in sample[:best] if len(row[1]) == width and _is_data(row[1])] * (best > start + 1)
        body += sample[best + 1 :]
    data = [cells for _, cells in body if len(cells) == width and _is_data(cells)]
    if not data:
        raise InputError("found no rows of numbers below the header")
    return Table(header, width, chain(body, rows), data)


def _is_aligned(table: Table) -> bool:
    """Whether runs of tabs only line the columns up, so that names and values sit at different places."""
    named = [i for i, name in enumerate(table.header or []) if name]
    filled = [i for i, cell in enumerate(table.sample[0]) if cell.strip()]
    return len(named) == len(filled) and named != filled


def _respaced(table: Table, lines: list[str], names: Sequence[str]) -> Table:
    """A table of spaced cells, whose header may hold names of several words, or name date and time apart."""
    header, rows = table.header, table.rows
    for gap, (line, text) in product((r"\s{2,}", r"\s+(?![\s\d(\[])"), enumerate(lines[:SAMPLE], 1)):
        cells = re.split(gap, text.lstrip("#% ").strip())
        if len(cells) == table.width and _found(names, cells) == len(names):
            header, rows = _names(cells), _split(lines[line:], " ", [], line + 1)
            break
    if header and not header[0]:
        header = header[1:]
    joined = [i for i, cell in enumerate(table.sample[0]) if " " in cell and is_stamp(cell)]
    if header and joined and len(header) == table.width + 1:
        header = header[: joined[0]] + header[joined[0] + 1 :]
    if header and len(header) != table.width:
        raise InputError(
            f"the header has {len(header)} words but the rows have {table.width} cells; "
            "put two spaces between names of several words, or quote them"
        )
    return Table(header, table.width, rows, table.sample, spaced=True)


def _workbook(content: bytes, names: Sequence[str], sheet: str | None) -> Table:
    import openpyxl

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # some programs record a wrong size, which would cut the log short
        try:
            for line, values in enumerate(book[title].iter_rows(values_only=True), 1):
                cells = ["" if value is None else str(value) for value in values]
                if any(cells):
                    yield line, cells
        except Exception as error:  # a damaged archive or damaged XML, each with errors of its own
            raise InputError(f"the sheet {title} is damaged: {check.brief(error)}") from None

    def padded(title: str) -> Iterator[Row]:
        width = max((len(cells) for _, cells in islice(rows(title), SAMPLE)), default=0)
        return ((line, (cells + [""] * width)[:width]) for line, cells in rows(title))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:
        raise InputError(f"it is not a readable .xlsx workbook: {check.brief(error)}") from None
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        return _table(padded(check.choice("sheet", sheet, titles)), names)
    found = {}
    for title in titles:
        sample = [cells for _, cells in islice(rows(title), SAMPLE)]
        if any(map(_is_data, sample)):
            found[title] = max(_found(names, cells) for cells in sample)
    best = [title for title in found if found[title] == max(found.values())]
    if len(best) > 1:
        raise InputError(f"the sheets {', '.join(best)} could each be the log; choose one with --sheet")
    return _table(padded(best[0]) if best else iter([]), names)
