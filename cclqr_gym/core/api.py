"""Keep the private layout of the code out of what users store."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)
PARTS = "cclqr_gym.agents.parts"


class _PublicModule(str):
    """A `__module__` that is written as the public module's name, and found in `sys.modules` as the defining one's.

    `pickle` stores that attribute, and `inspect` looks it up for the source file. Neither has another hook for a class.
    """

    defining: str

    def __hash__(self) -> int:
        return hash(self.defining)

    def __eq__(self, other: object) -> bool:
        return other in (self.defining, str(self))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def public(module: str) -> Callable[[T], T]:
    """Make pickles name a class by the public module that exports it, so that its file is free to move."""

    def decorate(cls: T) -> T:
        name, line = _PublicModule(module), vars(cls).get("__firstlineno__")
        name.defining, cls.__module__ = cls.__module__, name
        if line is not None:  # Python 3.13 finds the source by this, and drops it when the module is set
            cls.__firstlineno__ = line  # type: ignore[attr-defined, unused-ignore]
        return cls

    return decorate
