"""Numbers and names as generated code holds them. Users' names never become identifiers."""

from collections.abc import Iterable


def numbers(values: Iterable[float]) -> str:
    """The shortest digits that read back as the same doubles."""
    return ", ".join(repr(float(value)) for value in values)


def utf8(text: str) -> bytes:
    """The bytes of any name."""
    return text.encode(errors="backslashreplace")  # JSON can hold half of a surrogate pair
