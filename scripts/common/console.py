"""Keep the console from costing a result: a reader may leave, and a terminal may lack a character."""

import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from rich.console import Console
from rich.text import Text

from cclqr_gym import InputWarning

# What the product's own texts use beyond ASCII, for consoles that have none of it.
_PLAIN = {"·": "*", "±": "+-", "µ": "u", "─": "-", "…": "...", "Δ": "d"}
# The reader, such as `head`, has seen enough, or the terminal has gone. Windows reports the first as the second.
_READER_LEFT = (errno.EPIPE, errno.EINVAL, errno.EIO, errno.EBADF)


class _Stream:
    """A text stream that escapes what it cannot encode, and falls silent once it cannot write."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        if self._stream is not None and self.failure is None:
            with self._failing_quietly():
                self._stream.write(self._encodable(text))
        return len(text)

    def flush(self) -> None:
        if self._stream is not None and self.failure is None:
            with self._failing_quietly():
                self._stream.flush()

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _encodable(self, text: str) -> str:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        for character, plain in _PLAIN.items():
            if character in text and not character.encode(encoding, "ignore"):
                text = text.replace(character, plain)
        return text.encode(encoding, "backslashreplace").decode(encoding)

    @contextmanager
    def _failing_quietly(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            with suppress(OSError, ValueError):  # or Python would try what is buffered again, as it exits
                os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())


@contextmanager
def safe_console() -> Iterator[None]:
    """Let a command run to its end whatever becomes of its output, and print each `InputWarning` once, as a line.

    If the output was lost although its reader is still there, as on a full disk, that is raised afterwards.
    """
    out: Any = _Stream(sys.stdout)
    errors: Any = _Stream(sys.stderr)
    with redirect_stdout(out), redirect_stderr(errors), warnings.catch_warnings():
        seen, show_others = set(), warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, InputWarning):
                show_others(message, category, *where, **more)
            elif str(message) not in seen:
                seen.add(str(message))
                warn(str(message))

        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            out.flush()
    if out.failure is not None and out.failure.errno not in _READER_LEFT:
        raise OSError(out.failure.errno, out.failure.strerror, "the output")


def warn(message: str) -> None:
    """Print a warning, after all that was printed before it."""
    sys.stdout.flush()
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def stages(is_long: bool) -> Iterator[Callable[[str], None]]:
    """A function that shows what is being worked on: beside a spinner on a terminal, and elsewhere, for work that
    `is_long`, in a line each.
    """
    if not sys.stderr.isatty():
        yield lambda stage: print(f"{stage} ...", file=sys.stderr, flush=True) if is_long else None
        return
    with Console(stderr=True).status("", spinner="line") as status:
        yield lambda stage: status.update(Text(stage))
