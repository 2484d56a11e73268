"""Find the table in an .xlsx workbook."""

import io
import warnings
from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError

from .layout import SAMPLE, Row, Table, Wanted, find_table

# A time past 24 hours, in a cell that is formatted as a time of day, comes back as a date soon after this.
_EPOCH = datetime(1899, 12, 31)


def workbook_table(content: bytes, wanted: Wanted, sheet: str | None) -> Table:
    """The table on the given sheet, or on the one that has the columns."""
    import openpyxl

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # some programs record a wrong size, which would cut the table short
        try:
            for line, values in enumerate(book[title].iter_rows(values_only=True), 1):
                cells = [_text(value) for value in values]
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
        return find_table(padded(check.choice("sheet", sheet, titles)), wanted)
    found = {}
    for title in titles:
        sample = [cells for _, cells in islice(rows(title), SAMPLE)]
        if any(map(wanted.is_data, sample)):
            found[title] = max(wanted.found_in(cells) for cells in sample)
    best = [title for title in found if found[title] == max(found.values())]
    if len(best) > 1:
        raise InputError(f"the sheets {', '.join(best)} could each be the one; choose one with --sheet")
    return find_table(padded(best[0]) if best else iter([]), wanted)


def _text(value: object) -> str:
    """A cell as a text file would hold it."""
    if isinstance(value, datetime) and value.year == _EPOCH.year + 1:
        value -= _EPOCH
    return "" if value is None else str(value)
