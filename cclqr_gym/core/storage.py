"""Read users' text in whatever encoding it was saved, and write files whole or not at all."""

import codecs
import csv
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .errors import InputError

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
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:200]:  # UTF-16 without its mark: ASCII has a zero byte
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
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
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def plain(value: Any) -> Any:
    """`value` with lists for arrays and None for what is not finite, as strict JSON needs it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write JSON atomically, one top-level key a line."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in plain(content).items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def check_format(what: object, found: Any, supported: int) -> None:
    """Refuse a stored format that this release does not know."""
    if str(found) not in {spelling for v in range(1, supported + 1) for spelling in (f"{v}", f"{v}.0")}:
        raise InputError(f"{what} has format {found}, but this release reads up to {supported}; upgrade cclqr-gym")


def read_json(path: Path, supported: int, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """One of the project's own JSON files, whose format is at most `supported`."""
    text = decode(read_bytes(path, 256 << 20))
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f'{path} has no "format" key, so cclqr-gym did not write it')
    check_format(path, content["format"], supported)
    if missing := [key for key in required if key not in content]:
        raise InputError(f"{path} is damaged, or another kind of file: it lacks {', '.join(missing)}")
    return content


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write rows atomically. Text that a spreadsheet would run as a formula is marked as text."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in plain(row).items()} for row in rows)
    write_text(path, text.getvalue())
