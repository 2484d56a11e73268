"""Compile with numba, and cache the result where that works. A cache only saves time, so it may never cost a run."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """numba's own raises whatever a damaged file or a full disk does."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def jit(**options: Any) -> Callable[[F], F]:
    """`numba.njit` with the given options, and a cache if there is a folder to keep it in."""

    def decorate(function: F) -> F:
        compiled = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):  # neither the install nor the user's home can be written
            compiled._cache = _OptionalCache(function)
        return compiled

    return decorate
