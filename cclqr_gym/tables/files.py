"""Open a text file or a workbook as a table. Logs and recorded noise both come this way."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, product
from pathlib import Path

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import decode, read_bytes

from .cells import is_number, is_stamp
from .layout import MAX_BYTES, MAX_COLUMNS, RECALCULATE, SAMPLE, Row, Table, Wanted, find_table, header_names, no_rows
from .workbooks import Workbook

LEGACY = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp950", "cp949", "cp850")
# Commas come after the marks that files with decimal commas use.
SEPARATORS = ("\t", ";", "|", ",", " ")
# Between spaces, a time of day stays with its date and a unit with its name.
_WORD = re.compile(r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+(?: [(\[][^)\]]*[)\]])?')
# A remark after a row of numbers, as NumPy allows it. A spreadsheet's #N/A is none.
_REMARK = re.compile(r"^([-+\d.,;eE \t]*\d)[ \t]*#(?![A-Z][A-Z/]|#).*", re.MULTILINE)


@contextmanager
def open_table(path: Path, wanted: Wanted, sheet: str | None, notes: list[str]) -> Iterator[Table]:
    """The table that has the named columns. Reading its rows may add to `notes`, and any error then names the file."""
    content, book = read_bytes(path, MAX_BYTES), None
    try:
        book = Workbook(content) if content.startswith(b"PK\3\4") else None
        table = _text_table(content, wanted, sheet, notes) if book is None else book.table(wanted, sheet)
        del content  # its rows take enough memory
        yield table
    except InputError as error:
        cell = None if book is None else next(iter(book.uncalculated.values()), None)
        cause = "" if cell is None else f". Its {RECALCULATE.format(cell)}"
        raise InputError(f"{path.name}: {error}{cause}") from None


def _text_table(content: bytes, wanted: Wanted, sheet: str | None, notes: list[str]) -> Table:
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB", b"\x93NUMPY", b"PAR1", b"\x89HDF")):
        raise InputError("it is neither text nor an .xlsx workbook; save it as CSV or .xlsx")
    if sheet is not None:
        raise InputError(f"{wanted.flag}sheet is for .xlsx workbooks, but this is a text file")
    text = _text(content, wanted.names)
    lines = (_REMARK.sub(r"\1", text) if "#" in text else text).split("\n")
    _refuse_too_wide(lines[: 10 * SAMPLE])
    if wanted.count == 1 and _is_one_column(lines):
        return find_table(((line, [_unquoted(text)]) for line, text in enumerate(lines, 1) if _unquoted(text)), wanted)
    for separator in SEPARATORS:
        sample = list(islice(_split(lines[: 10 * SAMPLE], separator, []), SAMPLE))
        if separator == "," and _has_decimal_commas_between_spaces(lines, sample):
            continue
        if any(separator in line for line in lines[: 10 * SAMPLE]) and _is_table(sample, separator, wanted):
            table = find_table(_split(lines, separator, notes), wanted)
            if separator == "\t" and _is_aligned(table):
                table = find_table(_split([re.sub("\t+", "\t", line) for line in lines], "\t", notes), wanted)
                table.spaced = True
            if separator == " ":
                table = _respaced(table, lines, wanted)
            table.separator = separator
            return table
    numbered = [line for line in lines[:SAMPLE] if any(map(is_number, re.split("[\t;|,]", line)))]
    if wanted.count > 1 and numbered:
        raise InputError(
            f"no row has the {wanted.count} numbers that are needed, so a column is empty or missing, or holds more "
            f"than a plain number; one row is {check.brief(numbered[-1])}"
        )
    raise no_rows(lines[:SAMPLE])


def _refuse_too_wide(lines: list[str]) -> None:
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_COLUMNS and max(len(line.split(s.strip(" ") or None)) for s in SEPARATORS) > MAX_COLUMNS:
            raise InputError(f"line {number} has more than the limit of {MAX_COLUMNS:,} columns. A row is one step")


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


def _unquoted(line: str) -> str:
    return line.rstrip("\t;|, ").strip().strip('"')


def _is_one_column(lines: list[str]) -> bool:
    """Whether most lines are one number, in which a comma is then no separator unless the header's is."""
    cells = [cell for line in lines[:SAMPLE] if (cell := _unquoted(line))]
    start = next((i for i, cell in enumerate(cells) if is_number(cell)), 0)
    numbers = [cell for cell in cells if is_number(cell)]
    counted = all(re.match(rf"{i},|{i + 1},", cell) for i, cell in enumerate(numbers))
    has_two_names = start > 0 and "," in cells[start - 1].strip(",") and not cells[start - 1].startswith("#")
    is_parted = all("," in cell for cell in numbers) and (counted or has_two_names)
    return 2 * len(numbers) > sum(any(map(str.isdigit, cell)) for cell in cells[start:]) and not is_parted


def _has_decimal_commas_between_spaces(lines: list[str], by_commas: list[Row]) -> bool:
    """Whether spaces split the rows into numbers, and commas into pieces such as "25 -0"."""
    lower = by_commas[len(by_commas) // 2 :]
    pieces = sum(any(re.fullmatch(r"\d+ +[-+]?\d+", cell) for cell in cells) for _, cells in lower)
    whole = sum(sum(map(is_number, lines[line - 1].split())) > 1 and ", " not in lines[line - 1] for line, _ in lower)
    return 2 * min(pieces, whole) > len(lower)


def _is_table(sample: list[Row], separator: str, wanted: Wanted) -> bool:
    """Whether rows split into numbers. A title can, by chance, so it is the lower half that counts."""
    lower = [cells for _, cells in sample[len(sample) // 2 :]]
    filled = sum(any(map(is_number, cells)) and len(cells) > 1 for cells in lower)
    glued = separator != "," and any(cell.endswith(",") for cells in lower[:1] for cell in cells)
    return not glued and any(wanted.is_data(cells) for _, cells in sample) and 4 * filled >= len(lower)


def _is_aligned(table: Table) -> bool:
    """Whether runs of tabs only line the columns up, so that names and values sit at different places."""
    named = [i for i, name in enumerate(table.header or []) if name]
    filled = [i for i, cell in enumerate(table.sample[0]) if cell.strip()]
    return len(named) == len(filled) and named != filled


def _respaced(table: Table, lines: list[str], wanted: Wanted) -> Table:
    """A table of spaced cells, whose header may hold names of several words, or name date and time apart."""
    header, rows = table.header, table.rows
    for gap, (line, text) in product((r"\s{2,}", r"\s+(?![\s\d(\[])"), enumerate(lines[:SAMPLE], 1)):
        cells = re.split(gap, text.lstrip("#% ").strip())
        if wanted.names and len(cells) == table.width and wanted.found_in(cells) == len(wanted.names):
            header, rows = header_names(cells), _split(lines[line:], " ", [], line + 1)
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
