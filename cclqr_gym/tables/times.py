"""Find a log's time column, and which neighbouring rows are one step apart."""

import re
from collections.abc import Sequence

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

from .cells import CLOCK, is_number, is_stamp, split_unit, unit_of

TIME_NAMES = {"t", "ts", "date", "zeit", "temps", "tiempo", "tempo", "tijd", "时间", "時間", "время", "epoch"}
TIME_NAMES |= {"s", "sec", "secs", "seconds", "ms", "millis", "minutes", "hours", "days", "datetime"}
TIME_PREFIXES = ("time", "elapsed")
COUNTER_NAMES = ("step", "sample", "index", "k")
UNITS = dict.fromkeys(("s", "sec", "secs", "seconds"), "s") | {"ms": "ms", "millis": "ms", "us": "µs"}
UNITS |= {"min": "min", "minutes": "min", "h": "h", "hours": "h", "days": "days"}
SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0}
DATE_WORDS = ("date", "datum", "fecha", "日期")
# The years 1968 to 2064, as spreadsheets and MATLAB count days, and 2001 to 2064 in Unix's seconds.
SERIAL_DATES, UNIX_TIMES = ((25_000, 60_000), (719_000, 754_000)), (1e9, 3e9)
# Rows are one step apart within this share of the usual step. Beyond JITTER, that is worth a warning.
TOLERANCE, JITTER = 0.2, 0.05
ONE_WAY = 0.9  # of a time's steps, which allows for repeats and restarts


def time_columns(header: Sequence[str], sample: list[list[str]], taken: Sequence[int]) -> list[int]:
    """The column that gives the time; or a date column and a time-of-day column; or none."""
    free = [i for i in range(min(len(header), len(sample[0]))) if i not in taken]
    stamped = [i for i in free if any(is_stamp(cells[i]) for cells in sample[:3])]
    clocks = [i for i in stamped if any(CLOCK.match(cells[i].strip()) for cells in sample[:3])]
    dates = [i for i in stamped if all(_is_day(cells[i]) for cells in sample)]
    if dates and clocks:
        return [dates[0], clocks[0]]
    stems = {i: split_unit(header[i])[0] for i in free}
    named = [i for i in free if stems[i] in TIME_NAMES or stems[i].startswith(TIME_PREFIXES)]
    counters = [i for i in free if stems[i] in COUNTER_NAMES]
    # T is as often a temperature, and time_constant is no clock: a time runs one way.
    candidates = [*stamped, *(i for i in named + counters if runs_one_way([cells[i] for cells in sample]))]
    distinct = [i for i in candidates if len({cells[i] for cells in sample}) > len(sample) / 2]
    return (distinct or candidates or [i for i in named if stems[i] == "time"])[:1]


def time_unit(name: str, time: Array) -> str | None:
    """The unit of a column of times in numbers, if its name or its values show one."""
    if unit := unit_of(name) or UNITS.get(re.split(r"[\s_]+", name.strip().lower())[-1]):
        return unit
    first, fractional = np.nanmin(time), np.nanmedian(np.diff(time)) < 1
    is_date = any(word in name.lower() for word in DATE_WORDS)
    is_serial = any(low < first < high for low, high in SERIAL_DATES)
    if is_serial and (is_date or (fractional and not np.allclose(time, time.round(3), 0, 1e-6, equal_nan=True))):
        return "days"
    return "s" if UNIX_TIMES[0] < first < UNIX_TIMES[1] else None


def _is_day(cell: str) -> bool:
    return ":" not in cell.removesuffix(" 00:00:00")  # a workbook gives a date its midnight


def runs_one_way(cells: Sequence[str]) -> bool:
    """Whether a column of numbers rises, or falls, in nearly every row."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells if is_number(cell)])
    except ValueError:
        return True  # grouped thousands; the steps are checked once the column is read in full
    return len(steps) > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= ONE_WAY)


def regular_steps(time: Array, lines: Array, notes: list[str]) -> tuple[Array, float]:
    """For each row but the last, whether the next is one step later; and the length of that step."""
    steps = np.diff(time)
    known = np.isfinite(steps)
    remedy = "Resample the log evenly or, if its rows are evenly spaced in truth, give --time none"
    if not (steps[known] > 0).any():
        raise InputError(f"the time never advances. {remedy}")
    usual = float(np.quantile(steps[known & (steps > 0)], 0.5, method="lower"))
    error = np.abs(steps / usual - 1)
    regular = error <= TOLERANCE
    if regular.sum() <= known.sum() / 2:
        raise InputError(
            f"the time steps are uneven: only {regular.sum():,} of {known.sum():,} are within "
            f"{100 * TOLERANCE:g} % of the usual {usual:g}. {remedy}"
        )
    gaps = steps >= (2 - TOLERANCE) * usual
    kinds = {
        "gap(s) in time": gaps,
        "time(s) that repeat or go back": steps <= 0,
        "uneven time step(s)": known & ~regular & ~gaps & (steps > 0),
    }
    for kind, found in kinds.items():
        if found.any():
            notes.append(f"the record is split at {found.sum():,} {kind}, first at line {lines[1:][found][0]}")
    if (jitter := np.sqrt(np.mean(error[regular] ** 2))) > JITTER:
        notes.append(
            f"the time steps are uneven: they vary by {100 * jitter:.0f} % about {usual:g}, "
            "and the model takes them as equal. Resample the log evenly"
        )
    return regular, float(f"{steps[regular].mean():.6g}")
