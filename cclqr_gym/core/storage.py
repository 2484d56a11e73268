"""Read users' text in whatever encoding it was saved, and write files whole or not at all."""

import codecs
import csv
import io
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .errors import FileInUseError, InputError, NewerFormatError

T = TypeVar("T")
IS_WINDOWS = sys.platform == "win32"
# Seconds between the tries at a file that is in use. They add up to 5, which outlasts a virus scanner's look.
PAUSES = tuple(0.01 * 2**i for i in range(9))
SHARING_VIOLATION = 32  # Windows' error for an open file. For one that is to be replaced, it denies access instead
MAX_JSON_BYTES = 256 << 20  # several times the controller of the largest plant
PARTIAL_NAME = 50  # characters of a file's name in that of its draft, which must not be too long itself
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def expand_home(path: str | os.PathLike[str]) -> Path:
    """A path with its `~` or `~user` expanded, which Windows' shells do not do. Any other `~name` is a file's own."""
    path = Path(path)
    first = Path(*path.parts[:1])
    with suppress(RuntimeError, OSError):  # there is no such user. Windows guesses a folder instead
        if first.name == "~" or first.expanduser().is_dir():
            return path.expanduser()
    return path


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = b"" if (too_large := path.stat().st_size > limit) else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MB")
    return content


def decode(content: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 or UTF-32. A byte that is not UTF-8 is read as Windows-1252."""
    encoding = _encoding(content)
    text = content.decode(encoding, "cclqr-windows-1252" if encoding == "utf-8" else "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def guessed_characters(content: bytes) -> set[str]:
    """The characters that `decode` took for Windows-1252, although the file may be in another code page."""
    if _encoding(content) != "utf-8":
        return set()
    strays = {c for c in set(content.decode("utf-8", "surrogateescape")) if "\udc80" <= c <= "\udcff"}
    return {decode(stray.encode("utf-8", "surrogateescape")) for stray in strays}


def _encoding(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:200].count(0) > len(content[:200]) / 8:  # UTF-16 without its mark
        return "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    return encoding


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cclqr-windows-1252", _as_windows_1252)


def when_free(change: Callable[[], T]) -> T:
    """Replace, remove or open a file. On Windows that has to wait for any other program that has it open."""
    pauses = iter(PAUSES)
    while True:
        try:
            return change()
        except PermissionError as error:
            if not IS_WINDOWS:
                raise
            if (pause := next(pauses, None)) is None:
                reason = "another program has it open, or it is read-only. Close that program, and repeat the command"
                is_source = getattr(error, "winerror", None) == SHARING_VIOLATION or error.filename2 is None
                raise FileInUseError(error.errno, reason, error.filename if is_source else error.filename2) from None
        time.sleep(pause)


def move(source: Path, target: Path) -> None:
    """Give a file another name, in one step, in the place of any file that has it."""
    when_free(lambda: source.replace(target))


def remove(path: Path) -> None:
    """Remove a file if it is there."""
    when_free(lambda: path.unlink(missing_ok=True))


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once all of it is on the disk."""
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'not an ordinary file'}")
    partial = path.with_name(f".{path.name[:PARTIAL_NAME]}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            _flush_to_disk(file)
        move(partial, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _flush_to_disk(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # whose fsync stops at the drive's cache, which may store the new name first
        import fcntl

        with suppress(OSError):  # not every file system can
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with atomic(path) as file:
        file.write(content)


def plain(value: Any) -> Any:
    """`value` with lists for arrays and None for what is not finite, as strict JSON needs it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def json_bytes(content: dict[str, Any]) -> bytes:
    """Strict JSON, one top-level key a line."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in plain(content).items()]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write JSON atomically."""
    write_bytes(path, json_bytes(content))


def check_format(what: object, found: Any, supported: int) -> None:
    """Refuse a stored format that this release does not know."""
    if str(found) not in {spelling for v in range(1, supported + 1) for spelling in (f"{v}", f"{v}.0")}:
        raise NewerFormatError(
            f"{what} has format {found}, but this release reads up to {supported}; upgrade cclqr-gym"
        )


def read_json(path: Path, supported: int, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """One of the project's own JSON files, whose format is at most `supported`."""
    text = decode(read_bytes(path, MAX_JSON_BYTES))
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        if path.suffix.lower() != ".json":
            raise InputError(f"{path} is not a JSON file") from None
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f'{path} has no "format" key, so cclqr-gym did not write it')
    check_format(path, content["format"], supported)
    if missing := [key for key in required if key not in content]:
        raise InputError(f"{path} is damaged, or another kind of file: it lacks {', '.join(missing)}")
    return content


def csv_bytes(rows: list[dict[str, Any]]) -> bytes:
    """Rows as CSV. Text that a spreadsheet would run as a formula is marked as text."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in plain(row).items()} for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
