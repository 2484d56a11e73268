"""Numbers as messages and reports give them."""

import math

import numpy as np
from numpy.typing import ArrayLike


def percent(risk: ArrayLike, digits: int = 4) -> str:
    """One risk or several, in per cent."""
    return ", ".join("n/a" if math.isnan(value) else f"{100 * value:.{digits}g} %" for value in np.ravel(risk))


def numbers(values: ArrayLike, digits: int = 4) -> str:
    """One number or several."""
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))
