"""Which call a simulator is in, and since when. Its worker writes that to a mapped file, and the parent reads it.

A message for each step would cost more than many a step, and a thread in the worker cannot run while compiled code
holds the interpreter's lock.
"""

import enum
import mmap
import time
from pathlib import Path
from typing import NamedTuple

SIZE = 16  # bytes: the call and its start, as doubles


class Call(enum.IntEnum):
    NONE, START, RESET, STEP, CLOSE = range(5)

    def __str__(self) -> str:
        return "a step" if self is Call.STEP else f"its {self.name.lower()}"


class SlowCall(NamedTuple):
    """A call that has not returned after so many seconds."""

    simulator: str
    call: Call
    seconds: float

    def __str__(self) -> str:
        return f"{self.simulator} is slow: {self.call} has taken {round(self.seconds, 1):g} s so far"


class CallRecord:
    """One end of the record in `file`. The first to open it makes it."""

    def __init__(self, file: Path) -> None:
        if not file.exists():
            file.write_bytes(bytes(SIZE))
        with file.open("r+b") as opened:
            self._map = mmap.mmap(opened.fileno(), SIZE)
        self._values = memoryview(self._map).cast("d")

    def begin(self, call: Call) -> None:
        # The time is written first and read last, so that no call is seen with the start of an earlier one.
        self._values[1] = time.monotonic()  # which all processes share
        self._values[0] = call

    def read(self) -> tuple[Call, float]:
        """The call, and the seconds that it has taken."""
        now, call = time.monotonic(), Call(int(self._values[0]))
        return call, 0.0 if call is Call.NONE else now - self._values[1]

    def close(self) -> None:
        self._values.release()
        self._map.close()
