"""Choose the format of an export, and write its file."""

from os import PathLike
from pathlib import Path

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import write_bytes
from cclqr_gym.problem.controller import Controller

from .arrays import array_file
from .c import c_header
from .python import python_module

FORMATS = {".h": "c", ".py": "python", ".mat": "mat", ".npz": "npz"}


def export(
    controller: Controller, path: str | PathLike[str], format: str | None = None, *, overwrite: bool = False
) -> None:
    """Write a controller in the format c, python, mat or npz; by default the one of the file's suffix."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'controller.h'}")
    if format is None and path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot tell the format of {path}; end its name in {', '.join(FORMATS)}, or give --format")
    kind = check.choice("format", format or FORMATS[path.suffix.lower()], FORMATS.values())
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another --out, or add --overwrite")
    if kind in ("c", "python"):
        source = c_header(controller, path.stem) if kind == "c" else python_module(controller)
        content = source.encode("ascii")
    else:
        content = array_file(controller, kind)
    write_bytes(path, content)
