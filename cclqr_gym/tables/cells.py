"""Turn a log's cells into numbers and times, and match names to its columns. What is unreadable is NaN."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

DECIMALS = ("point", "comma")
DATE_ORDERS = ("day-first", "month-first")
EITHER_ORDER = "either"  # for a reader that only asks whether a row has a time
DAY = 86400.0
ENOUGH_VOTES = 100  # for a decimal mark; a few garbled cells cannot outvote them

_BOOLEANS = {"true": "1", "false": "0"}
_MISSING = re.compile(r"#[A-Z/0]+[!?]?|#+|(?i:[-+]?(?:nan|inf|infinity)|n/?a|<na>|null|none|nil|missing|-+|\?)")
_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|\{(.*)\}|\s/\s(.*))$", re.DOTALL)
# A number under each convention, with or without marks between its thousands.
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for decimal, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
CLOCK = re.compile(
    r"(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(?:Z|UTC|GMT)?(?:([-+]\d\d):?(\d\d)?)?$", re.I
)
_DAYS = re.compile(r"(\d+) days?,?", re.IGNORECASE)  # of a duration, as Python and pandas write it
_STAMP = re.compile(r"(.*?)[\sT,_]*((?<![\d:])\d{1,4}:\d\d.*)?$")
_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_ORDERED_DATES = {"day-first": ("%d %m %Y", "%d %m %y"), "month-first": ("%m %d %Y", "%m %d %y")}


def split_unit(name: str) -> tuple[str, str]:
    """A name and the unit after it, both without letter case and spacing."""
    name = unicodedata.normalize("NFKC", name).strip().casefold()
    found = _UNIT.search(name)
    stem, unit = (name[: found.start()], "".join(found.groups(""))) if found else (name, "")
    return re.sub(r"[\s_]+", "", stem), "".join(unit.split())


def matches(name: str, known: Sequence[str]) -> list[int]:
    """Where `name` stands among the known names: as it is, else in any case, else with a unit left out."""
    stem, unit = split_unit(name)
    parts = list(enumerate(map(split_unit, known)))
    return (
        [i for i, other in enumerate(known) if other == name]
        or [i for i, other in enumerate(known) if without_unit(other) == name]
        or [i for i, part in parts if part == (stem, unit)]
        or [i for i, part in parts if part[0] == stem and not (unit and part[1])]
    )


def without_unit(name: str) -> str:
    """A name as it is written, less the unit after it."""
    return _UNIT.sub("", name)


def unit_of(name: str) -> str:
    """The unit after a name, as it is written."""
    found = _UNIT.search(name.strip())
    return "".join(found.groups("")).strip() if found else ""


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    cell = cell.strip()
    return _BOOLEANS.get(cell.lower(), cell)


def is_missing(cell: str) -> bool:
    """Whether a cell is a spreadsheet's or a program's word for a number that it does not have."""
    return bool(_MISSING.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either convention."""
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBER.values())


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    return not is_number(cell) and any(math.isfinite(_seconds(cell.strip(), order)) for order in DATE_ORDERS)


def decimal_of(text: str) -> str | None:
    """The decimal mark that a column (a cell a line) shows, or None if all its cells are like 12 or 1,234."""
    votes = dict.fromkeys(DECIMALS, 0)
    if "," not in text and "." not in text:
        return None
    for cell in re.finditer(r"^.*[.,].*", text, re.MULTILINE):
        fitting = [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(_tidy(cell[0]))]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
            if votes[fitting[0]] >= ENOUGH_VOTES:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def numbers(text: str, decimal: str) -> Array:
    """The numbers of a column, given as a cell a line."""
    mark, group = ".," if decimal == "point" else ",."

    def careful(cell: str) -> float:
        if not _NUMBER[decimal].fullmatch(cell := _tidy(cell)):
            return math.nan
        return float(re.sub(f"[{group} '’]", "", cell).replace(mark, "."))

    def quick(cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return careful(cell.replace(".", mark))

    if "_" in text or (decimal == "comma" and "." in text):  # float() would misread these
        values = _each(careful, text)
    else:
        try:
            values = _each(float, text := text.replace(mark, "."))
        except ValueError:
            values = _each(quick, text)
    return np.where(np.isfinite(values), values, np.nan)


def _each(convert: Callable[[str], float], text: str) -> Array:
    return np.fromiter(map(convert, text.split("\n")), float)


def stamps(text: str, date_order: str | None) -> Array:
    """The seconds of a column of dates and times. The log often shows the order of day and month."""
    first = _each(
        lambda cell: _seconds(cell.strip(), date_order if date_order in DATE_ORDERS else DATE_ORDERS[0]), text
    )
    unclear = re.search(r"^\s*\d\d?[-./]\d\d?[-./]\d\d.*", text, re.MULTILINE)
    if np.nanmax(first, initial=0) <= DAY:  # times of day start again at midnight
        known = np.isfinite(first)
        first[known] = np.unwrap(first[known], period=DAY)
    if date_order in DATE_ORDERS or not unclear:
        return first
    second = _each(lambda cell: _seconds(cell.strip(), DATE_ORDERS[1]), text)
    candidates = [first[np.isfinite(first)], second[np.isfinite(second)]]
    if len(candidates[0]) != len(candidates[1]) or len(candidates[0]) < 2:
        return first if len(candidates[0]) > len(candidates[1]) else second
    steps = [np.median(np.diff(times)) for times in candidates]
    if date_order != EITHER_ORDER and not math.isclose(steps[0], steps[1], rel_tol=1e-3):
        raise InputError(
            f"the date {unclear[0].strip()!r} can be read in two ways; give --date-order day-first or month-first"
        )
    # Both give the same step. The wrong one jumps by a month at midnight.
    return first if np.ptp(candidates[0]) <= np.ptp(candidates[1]) else second


def _seconds(cell: str, order: str) -> float:
    if cell[4:5] == "-":
        try:
            moment = datetime.fromisoformat(cell)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            pass
    parts = _STAMP.match(cell) if 0 < len(cell) < 60 else None
    if not parts:
        return math.nan
    return (_midnight(parts[1], order) if parts[1] else 0.0) + (_clock(parts[2]) if parts[2] else 0.0)


@lru_cache(maxsize=1024)
def _midnight(date: str, order: str) -> float:
    if days := _DAYS.fullmatch(date.strip()):
        return int(days[1]) * DAY
    words = " ".join(re.split(r"[-./,\s]+", date.strip(". ")))
    if words.count(" ") != 2:  # as most names in a header, on which the search below would be slow
        return math.nan
    for layout in (*_ORDERED_DATES[order], *_DATES):
        try:
            return datetime.strptime(words, layout).replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
    return math.nan


def _clock(text: str) -> float:
    if not (found := CLOCK.match(text)):
        return math.nan
    hours, minutes, seconds, half, zone_hours, zone_minutes = found.groups("")
    hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
    zone = 60 * int(zone_hours) + int(zone_hours[0] + (zone_minutes or "0")) if zone_hours else 0
    return 3600 * hour + 60 * (int(minutes) - zone) + float(seconds.replace(",", ".") or 0)
