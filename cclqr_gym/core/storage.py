"""Read users' text in whatever encoding it was saved, and write files whole or not at all."""

import codecs
import csv
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .errors import InputError, NewerFormatError

MAX_JSON_BYTES = 256 << 20  # several times the controller of the largest plant
PARTIAL_NAME = 50  # characters of a file's name in that of its draft, which must not be too long itself
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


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
