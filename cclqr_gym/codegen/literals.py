"""Numbers and names as generated code holds them. Users' names never become identifiers."""

from collections.abc import Iterable

from cclqr_gym.problem.controller import Controller


def numbers(values: Iterable[float]) -> str:
    """The shortest digits that read back as the same doubles."""
    return ", ".join(repr(float(value)) for value in values)


def utf8(text: str) -> bytes:
    """The bytes of any name."""
    return text.encode(errors="backslashreplace")  # JSON can hold half of a surrogate pair


def time_unit(controller: Controller) -> str:
    """The unit of the period or, where nobody has stated it, where to look for it."""
    return controller.time_unit or "the unit of time of the problem or log"
