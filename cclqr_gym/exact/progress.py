"""A sign of life from a search that takes more than a moment."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cclqr_gym.core.formatting import duration

FIRST_SECONDS, LATER_SECONDS = 3.0, 10.0

_logger = logging.getLogger("cclqr_gym")
_latest: ContextVar[list[str] | None] = ContextVar("latest", default=None)


@contextmanager
def searching(goal: str) -> Iterator[None]:
    """Log the latest `report` now and then. A thread does it, since one call of a solver may take minutes.

    The lines are warnings, which Python shows unless the program has set logging up otherwise.
    """
    if _latest.get() is not None:  # it is part of a larger search
        yield
        return
    latest, start, is_over = ["starting"], time.monotonic(), threading.Event()

    def watch() -> None:
        wait = FIRST_SECONDS
        while not is_over.wait(wait):
            _logger.warning("Searching for %s, %s so far: %s", goal, duration(time.monotonic() - start), latest[0])
            wait = LATER_SECONDS

    token = _latest.set(latest)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
        _latest.reset(token)


def report(stage: str) -> None:
    """Say where the search is."""
    if (latest := _latest.get()) is not None:
        latest[0] = stage
