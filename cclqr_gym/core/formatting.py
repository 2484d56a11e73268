"""Numbers as messages and reports give them."""

import math

import numpy as np
from numpy.typing import ArrayLike


def percent(risk: ArrayLike, digits: int = 4) -> str:
    """One risk or several, in per cent."""
    return ", ".join("n/a" if math.isnan(value) else f"{100 * value:.{digits}g} %" for value in np.ravel(risk))


def percents_apart(risk: ArrayLike, delta: ArrayLike, digits: int = 4) -> tuple[str, str]:
    """Risks and their deltas in per cent, with the digits that it takes to tell each risk from its delta."""
    pairs = [(a, b) for a, b in np.broadcast(risk, delta) if a > b]
    while digits < 17 and any(percent(a, digits) == percent(b, digits) for a, b in pairs):
        digits += 1
    return percent(risk, digits), percent(delta, max(digits, 4))


def numbers(values: ArrayLike, digits: int = 4) -> str:
    """One number or several."""
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def duration(seconds: float) -> str:
    """A time to wait, as roughly as it is known."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def round_count(count: float) -> int:
    """To two digits, for a number of steps that people will read."""
    return int(float(f"{count:.2g}"))
