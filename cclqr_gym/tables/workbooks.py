"""Find the table in an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property
from itertools import islice
from typing import Any

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError

from .cells import DAY
from .layout import MAX_BYTES, SAMPLE, Row, Table, Wanted, find_table

LONGEST_TIME = 366  # days. A smaller number is a time whatever its format, since no log dates from the epoch's year
# The decimals of a second that a spreadsheet's 15 digits keep, in a date and in a time.
DATE_DECIMALS, TIME_DECIMALS = 5, 6
_TO_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


class Workbook:
    """A workbook's cells as a text file would hold them.

    Programs write formulas without calculating them. Those are read as empty, and `uncalculated` has the first of each
    column, such as {1: "B2"}.
    """

    def __init__(self, content: bytes) -> None:
        self._content, self.uncalculated = content, dict[int, str]()
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise InputError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 20} MB")
                self._values = self._load(data_only=True)
                settings = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
                self._is_stale = any(map(_TO_RECALCULATE.search, settings))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"it is not a readable .xlsx workbook: {check.brief(error)}") from None
        # openpyxl rounds times to milliseconds, with no setting against it. Without their styles, they stay numbers.
        self._time_styles, self._values._date_formats = self._values._date_formats, set()

    def table(self, wanted: Wanted, sheet: str | None) -> Table:
        """The table on the given sheet, or on the one that has the columns."""
        titles = [page.title for page in self._values.worksheets]
        title = self._best(titles, wanted) if sheet is None else check.choice("sheet", sheet, titles)
        self.uncalculated.clear()  # of other sheets
        width = max((len(cells) for _, cells in islice(self._rows(title), SAMPLE)), default=0)
        table = find_table(((line, (cells + [""] * width)[:width]) for line, cells in self._rows(title)), wanted)
        table.uncalculated = self.uncalculated
        return table

    def _best(self, titles: list[str], wanted: Wanted) -> str:
        """Where no sheet has rows of numbers, it is the one whose faults are most worth telling."""
        merits = {}
        for title in titles:
            self.uncalculated.clear()
            sample = [cells for _, cells in islice(self._rows(title), SAMPLE)]
            has_data = any(map(wanted.is_data, sample))
            names = max(map(wanted.found_in, sample), default=0)
            merits[title] = has_data, names, not has_data and bool(self.uncalculated)
        best = [title for title in titles if merits[title] == max(merits.values())]
        if not best:
            raise InputError("it has no sheet of cells")
        if len(best) > 1 and merits[best[0]][0]:
            raise InputError(f"the sheets {', '.join(best)} could each be the one; choose one with {wanted.flag}sheet")
        return best[0]

    def _rows(self, title: str) -> Iterator[Row]:
        from openpyxl.cell.read_only import EMPTY_CELL

        try:
            unknown = (None, 0) if self._has_only_zeros(title) else (None,)
            formulas = self._formula_rows(title)
            for line, row in enumerate(_cells(self._values, title), 1):
                cells = list(map(self._text, row))
                blanks = [
                    i for i, c in enumerate(row) if c.value in unknown and c.data_type == "n" and c is not EMPTY_CELL
                ]
                if blanks:  # only then is the sheet read a second time
                    for i in sorted(next(columns for at, columns in formulas if at == line).intersection(blanks)):
                        cells[i] = ""
                        self.uncalculated.setdefault(i, row[i].coordinate)
                if any(cells):
                    yield line, cells
        except Exception as error:  # a damaged archive or damaged XML, each with errors of its own
            raise InputError(f"the sheet {title} is damaged: {check.brief(error)}") from None

    def _has_only_zeros(self, title: str) -> bool:
        """Whether the formulas hold the 0 that XlsxWriter, and so pandas, stores in the place of a result."""
        if not self._is_stale:
            return False
        rows = islice(zip(_cells(self._values, title), self._formula_rows(title), strict=True), SAMPLE)
        return {row[i].value for row, (_, columns) in rows for i in columns} == {0}

    def _formula_rows(self, title: str) -> Iterator[tuple[int, set[int]]]:
        """Each line, with its columns that hold a formula."""
        for line, row in enumerate(_cells(self._formulas, title), 1):
            yield line, {i for i, cell in enumerate(row) if cell.data_type == "f"}

    @cached_property
    def _formulas(self) -> Any:
        return self._load(data_only=False)

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles, which do not matter here
            return openpyxl.load_workbook(io.BytesIO(self._content), read_only=True, data_only=data_only)

    def _text(self, cell: Any) -> str:
        if cell.value is None:
            return ""
        if cell.data_type != "n" or cell._style_id not in self._time_styles:
            return str(cell.value)
        is_date = cell.value > LONGEST_TIME
        try:
            time = timedelta(seconds=round(cell.value * DAY, DATE_DECIMALS if is_date else TIME_DECIMALS))
            return str(self._values.epoch + time if is_date else time)
        except OverflowError:
            return "#VALUE!"


def _cells(book: Any, title: str) -> Iterator[tuple[Any, ...]]:
    book[title].reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return book[title].iter_rows()
