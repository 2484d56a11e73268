"""Keep the private layout of the code out of what users store."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)


def public(module: str) -> Callable[[T], T]:
    """Make pickles name a class by the public module that exports it, so that its file is free to move."""

    def decorate(cls: T) -> T:
        cls.__module__ = module
        return cls

    return decorate
