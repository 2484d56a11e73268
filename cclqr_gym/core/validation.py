"""Turn what people type into numbers, matrices and names, or say what is wrong with it."""

import difflib
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[Any]

# A negative eigenvalue below this share of the largest is round-off from forming C'C.
ROUND_OFF = 1e-9
# Of states, inputs, sensors and the like. Beyond it, solving takes too long to be of use, and a mistake is more likely.
MAX_SIZE = 1000


class NotFiniteError(InputError):
    """A number is NaN or infinite."""


class Frozen:
    """Base of values whose attributes are set once, and whose arrays are read-only."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ or hasattr(type(self), name):
            raise AttributeError(f"{type(self).__name__} is immutable: make a new one to change {name}")
        if isinstance(value, np.ndarray):
            value.setflags(write=False)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(state)

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes changed, for changes that no other attribute depends on."""
        changed = object.__new__(type(self))
        changed.__setstate__(vars(self) | changes)
        return changed


def brief(value: object) -> str:
    """A value's repr, cut to fit in an error message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 50 else text[:47] + "..."


def number(name: str, value: Any) -> float:
    """A finite number, from a number or its spelling."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    try:
        if isinstance(value, bool | complex):
            raise TypeError
        result = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        hint = (
            "; write decimals with a point, and leave out any comma" if isinstance(value, str) and "," in value else ""
        )
        raise InputError(f"{name} must be a number, but found {brief(value)}{hint}") from None
    if not math.isfinite(result):
        raise NotFiniteError(f"{name} must be finite, but found {result}")
    return result


def is_infinite(value: Any, sign: int) -> bool:
    """Whether every entry is the infinity of that sign, which is how people write that there is no limit."""
    try:
        return bool(np.size(value) and (np.asarray(value, dtype=float) == sign * math.inf).all())
    except (TypeError, ValueError):
        return False


def within(name: str, value: Any, low: float, high: float) -> float:
    """A number from `low` to `high`."""
    if not low <= (result := number(name, value)) <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, but found {result:g}")
    return result


def count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A whole number, which may be written like 5e6."""
    result = number(name, value)
    if result != int(result) or result < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but found {brief(value)}")
    if result > most:
        raise InputError(f"{name} is {result:g}, but the limit is {most:g}")
    return int(result)


def require_small(name: str, size: int, of: str = "entries") -> None:
    """Refuse a size before a matrix of its square is made."""
    if size > MAX_SIZE:
        raise InputError(f"{name} has {size:,} {of}, but the limit is {MAX_SIZE:,}")


def probability(name: str, value: Any) -> float:
    """A probability strictly between 0 and 1, written as 0.1 or as 10%."""
    percent = isinstance(value, str) and value.strip().endswith("%")
    result = number(name, value.strip()[:-1]) / 100 if percent else number(name, value)
    if not 0 < result < 1:
        hint = f": write {result / 100:g} or {result:g}%" if 1 <= result < 100 and not percent else ""
        raise InputError(f"{name} must be a probability between 0 and 1, but found {value}{hint}")
    return result


def flag(name: str, value: Any) -> bool:
    """True or false, however a file format spells it."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "1.0", "false", "no", "off", "0", "0.0"):
        raise InputError(f"{name} must be true or false, but found {brief(value)}")
    return word in ("true", "yes", "on", "1", "1.0")


def array(name: str, value: Any) -> Array:
    """A new array of finite floats, of any shape."""
    if hasattr(value, "toarray"):  # MATLAB stores large plants sparse
        value = value.toarray()
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "fiu"):
        try:
            cells = np.array(value, dtype=object)
        except ValueError:
            cells = None
        if cells is None or any(isinstance(cell, list | tuple | np.ndarray) for cell in cells.flat):
            raise InputError(f"{name} has rows of different lengths")
        entries = [cell if type(cell) is float else number(f"every entry of {name}", cell) for cell in cells.flat]
        value = np.reshape(entries, cells.shape)
    result = np.array(value, dtype=float, order="C")
    if result.size == 0:
        raise InputError(f"{name} is empty")
    if not np.isfinite(result).all():
        found = "NaN" if np.isnan(result).any() else "an infinity"
        raise NotFiniteError(f"{name} must be finite, but contains {found}")
    return result


def shape_text(shape: Iterable[int | None]) -> str:
    """A shape as an error message gives it."""
    sizes = ["any" if size is None else str(size) for size in shape]
    if len(sizes) < 2:
        return f"a list of {sizes[0]}" if sizes else "a single number"
    return " x ".join(sizes)


def matrix(name: str, value: Any, rows: int | None, columns: int | None) -> Array:
    """A matrix of the given shape. A flat list is a single column or row, whichever fits."""
    result = array(name, value)
    found = result.shape
    if result.ndim < 2:
        is_column = rows in (result.size, None) and columns in (1, None)
        result = result.reshape((-1, 1) if is_column else (1, -1))
    if result.ndim != 2 or rows not in (None, result.shape[0]) or columns not in (None, result.shape[1]):
        raise InputError(f"{name} must be {shape_text((rows, columns))}, but found {shape_text(found)}")
    return result


def vector(name: str, value: Any, size: int | None, *, repeat: bool = False) -> Array:
    """A vector, from a list, a row or a column. With `repeat`, one number stands for every entry."""
    result = array(name, value)
    if repeat and size is not None and result.size == 1:
        return np.full(size, result.item())
    if result.size != max(result.shape, default=1) or size not in (None, result.size):
        raise InputError(f"{name} must be {shape_text((size,))}, but found {shape_text(result.shape)}")
    return result.ravel()


def symmetric(name: str, value: Any, size: int | None) -> Array:
    """A symmetric matrix, from a matrix, its diagonal, or one number for the whole diagonal."""
    result = array(name, value)
    if result.ndim == 0:
        return result * np.eye(size or 1)
    if size is None:
        require_small(name, len(result), "rows")
    if result.ndim == 1 and size in (None, result.size):
        return np.diag(result)
    result = matrix(name, result, size or len(result), size or len(result))
    if np.abs(result - result.T).max() > 1e-8 * np.abs(result).max():
        raise InputError(f"{name} must be symmetric, but differs from its transpose")
    return (result + result.T) / 2


def semidefinite(name: str, value: Any, size: int | None, *, definite: bool = False) -> Array:
    """A weight or a covariance. It is judged with a unit diagonal, so that units do not matter."""
    result = symmetric(name, value, size)
    diagonal = np.abs(np.diag(result))
    floor = 0.0 if definite else 1e-5 * diagonal.max()
    scale = np.sqrt(np.where(diagonal + floor > 0, diagonal + floor, 1.0))
    least = np.linalg.eigvalsh(result / np.outer(scale, scale))[0]
    if least < (1e-14 if definite else -ROUND_OFF * len(result)):
        kind = "definite" if definite else "semidefinite"
        eigenvalue = np.linalg.eigvalsh(result)[0]
        raise InputError(f"{name} must be positive {kind}, but has the eigenvalue {eigenvalue:.4g}")
    return result


def names(name: str, value: Any, size: int, prefix: str) -> tuple[str, ...]:
    """Distinct names, one for each state or input; x1, x2, ... if there are none."""
    require_small(name, size)
    if value is None:
        return tuple(f"{prefix}{i + 1}" for i in range(size))
    listed = value if isinstance(value, list | tuple | np.ndarray) else [value]
    result = tuple(str(item).strip() for item in np.ravel(np.array(listed, dtype=object)))
    if len(result) != size:
        raise InputError(f"{name} must list {size} names, but found {len(result)}")
    if len(set(result)) != size or "" in result:
        raise InputError(f"{name} must be distinct and not empty, but found {brief(result)}")
    return result


def choice(what: str, word: object, known: Iterable[str]) -> str:
    """The one known word that `word` spells, in any letter case."""
    known, text = list(known), str(word).strip()
    if text in known:
        return text

    def fold(spelling: str) -> str:
        return unicodedata.normalize("NFKC", spelling).casefold().replace("-", "_").replace(" ", "_")

    matches = [option for option in known if fold(option) == fold(text)]
    if len(matches) == 1:
        return matches[0]
    folded = {fold(option): option for option in known}
    near = matches or [folded[m] for m in difflib.get_close_matches(fold(text)[:100], folded, n=1, cutoff=0.5)]
    hint = f"did you mean {' or '.join(map(repr, near))}?" if near else f"choose from {', '.join(known)}"
    raise InputError(f"unknown {what} {brief(text)}; {hint}")


def is_text(value: Any) -> bool:
    """Whether a value is a name, or a list of names."""
    return bool(np.size(value)) and all(isinstance(item, str) for item in np.ravel(np.array(value, dtype=object)))


def table(name: str, value: Any, required: Iterable[str], optional: Iterable[str]) -> dict[str, Any]:
    """A mapping with its keys in their proper spelling, and without its null values."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of keys and values, but found {brief(value)}")
    required = list(required)
    known = [*required, *optional]
    result: dict[str, Any] = {}
    for spelling, item in value.items():
        key = choice(f"key in {name}:", spelling, known)
        if key in result:
            raise InputError(f"{name} gives {key} twice; keep one")
        if item is not None:
            result[key] = item
    if missing := [key for key in required if key not in result]:
        raise InputError(f"{name} lacks {', '.join(missing)}")
    return result
