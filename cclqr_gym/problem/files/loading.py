"""Find and read problems: built-in names, TOML, JSON, YAML, MATLAB and NumPy files."""

import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError, InputWarning
from cclqr_gym.core.storage import check_format, expand_home, guessed_characters, read_bytes
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import FORMAT, Problem
from cclqr_gym.tables.samples import read_samples

from . import parsers
from .matlab import parse_mat
from .variables import parse_npz

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parents[2] / "problems").glob("*.toml"))}
# The Gymnasium id of the benchmark's task on each of them.
TASK_IDS = {
    "uav": "cclqr/UAV-v0",
    "uav-wind": "cclqr/UAVWind-v0",
    "dcdc": "cclqr/DCDC-v0",
    "laplacian": "cclqr/Laplacian-v0",
    "building": "cclqr/Building-v0",
    "wind-turbine": "cclqr/WindTurbine-v0",
    "shower": "cclqr/Shower-v0",
    "tank": "cclqr/Tank-v0",
}
LATER_NAMES = ("tank",)  # a file or a run of the user's with such a name was there first, and keeps it
IN_FOLDERS = ("problem.json", "sweep-problem.json")
# A problem that a command stored holds every matrix and recorded sample in full, so it may be this many times the
# limits on users' files. Its first lines tell it, whatever it has been renamed to.
STORED_ALLOWANCE = 16
_STORED = re.compile(rb'\{\r?\n  "format": \d+,\r?\n  "name": ".*",\r?\n  "\w+": \[\[')

_PARAMETERS = inspect.signature(Problem).parameters
REQUIRED_KEYS = tuple(key for key, p in _PARAMETERS.items() if p.default is p.empty)
OPTIONAL_KEYS = (*(key for key in _PARAMETERS if key not in REQUIRED_KEYS), "format")
_TABLE_OPTIONS = ("columns", "decimal", "sheet")
_TEXT = {".toml": parsers.parse_toml, ".json": parsers.parse_json, ".yaml": parsers.parse_yaml}
_TEXT[".yml"] = parsers.parse_yaml
_SUFFIXES = (*_TEXT, ".mat", ".npz")

ProblemSource = Problem | str | PathLike[str] | Mapping[str, Any]
T = TypeVar("T")


def load_problem(source: ProblemSource) -> Problem:
    """A problem from a built-in name, a file, a run folder, or a mapping with a file's keys.

    Whatever of a file is left out or guessed is reported as an `InputWarning`.
    """
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return _build(source, Path())
    if not isinstance(source, str | PathLike):
        hint = "; use Problem.from_system" if hasattr(source, "A") else ""
        raise InputError(f"a problem is a name, a path or a Problem, but found {check.brief(source)}{hint}")
    path = locate(source)
    return build_from(path, lambda content: _build(content, path))


def locate(source: str | PathLike[str]) -> Path:
    """The file that a built-in name, a folder or a path stands for."""
    path = expand_home(source)
    is_own = source in LATER_NAMES and (path.is_file() or any((path / name).is_file() for name in IN_FOLDERS))
    if isinstance(source, str) and source in BUILT_IN and not is_own:
        return BUILT_IN[source]
    if path.is_dir():
        for name in IN_FOLDERS:
            if (path / name).is_file():
                return path / name
        if str(source).lower() not in BUILT_IN:
            raise InputError(f"{path} is a folder with no problem.json; name a problem file, or the folder of a run")
    elif path.suffix or len(path.parts) > 1 or path.is_file():
        return path
    return BUILT_IN[check.choice("problem", source, BUILT_IN)]


def build_from(path: Path, build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of a file's keys and values. Errors name the file and, if they can, the line at fault."""
    suffix, notes = path.suffix.lower(), list[str]()
    if suffix not in _SUFFIXES:
        raise InputError(f"cannot tell the format of {path}; its name must end in {', '.join(_SUFFIXES)}")
    allowance = STORED_ALLOWANCE if _is_stored(path) else 1
    content = read_bytes(path, allowance * parsers.MAX_BYTES)
    if not content.strip():
        raise InputError(f"{path} is empty")
    prefix = f"cannot read {path}"
    try:
        table = _parse(content, suffix, allowance, notes)
        _warn(f"{path.name}: {note}" for note in notes)
        prefix = path.name
        return build(table)
    except InputError as error:
        cause = parsers.likely_cause(content) if suffix in _TEXT else ""
        raise InputError(f"{prefix}: {error}{cause}") from None


def _is_stored(path: Path) -> bool:
    with suppress(OSError):  # reading it in full says what is wrong
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return bool(_STORED.match(file.read(io.DEFAULT_BUFFER_SIZE)))
    return False


def _parse(content: bytes, suffix: str, allowance: int, notes: list[str]) -> dict[str, Any]:
    try:
        if suffix == ".mat":
            table = parse_mat(
                content, (*REQUIRED_KEYS, *OPTIONAL_KEYS, "disturbances", "start_time", "stop_time"), notes
            )
        else:
            table = _TEXT.get(suffix, parse_npz)(content)
        parsers.check_size(table, allowance * parsers.MAX_VALUES)
    except RecursionError:
        raise InputError(parsers.TOO_DEEP) from None
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own, and the binary ones have many
        raise InputError(" ".join(str(error).split())[:300]) from None
    if not isinstance(table, dict) or not (table or notes):
        raise InputError(f"it must hold keys such as A, B, Q and R, but holds {check.brief(table)}")
    if "K" in table and "offset" in table:
        raise InputError("it is a controller, not a problem; its run folder has the problem")
    guessed = guessed_characters(content) if suffix in _TEXT else set()
    for key in (key for key, value in table.items() if guessed and guessed & set(repr(value))):
        notes.append(f"it is not UTF-8, so {key} is read as Windows-1252: {check.brief(table[key])}. Save it as UTF-8")
    return table


def _build(content: Mapping[str, Any], path: Path) -> Problem:
    # The format comes first: a later one may have keys that this release would call misspelt.
    check_format("the problem", content.get("format", FORMAT), FORMAT)
    if {"q", "inputs"} <= (keys := {str(key).lower() for key in content}) and not keys & {"a", "b"}:
        raise InputError("it lacks A, B and noise, so it is a task: name its plant with --simulator, or give it to fit")
    table = check.table("the problem", content, REQUIRED_KEYS, OPTIONAL_KEYS)
    table.pop("format", None)
    table.setdefault("name", path.stem or "problem")
    A = check.array("A", table["A"])
    check.require_small("the plant", n := len(np.atleast_1d(A)), "states")
    states = list(check.names("states", table.get("states"), n, "x"))
    return Problem(**table | {"noise": with_recording(table["noise"], path.parent, n, states)})


def with_recording(value: Any, folder: Path, n: int, names: list[str]) -> Any:
    """A file's `noise` on n signals with those `names`, with any file of samples that it names read in."""
    if not isinstance(value, Mapping):
        return value
    noise = {str(key).lower(): entry for key, entry in value.items() if entry is not None}
    if not isinstance(noise.get("samples"), str):
        return value
    options = {key: noise.pop(key) for key in _TABLE_OPTIONS if key in noise}
    if "matrix" in noise:
        n, names = check.matrix("noise.matrix", noise["matrix"], n, None).shape[1], []
        check.require_small("noise.matrix", n, "columns")
    return noise | {"samples": _recording(folder / expand_home(noise["samples"]), n, names, options)}


def _recording(path: Path, size: int, names: list[str], options: dict[str, Any]) -> Array:
    """Disturbances kept in a file of their own, one step a row."""
    if path.suffix.lower() == ".npy":
        content = read_bytes(path, parsers.MAX_BYTES)
        try:
            return np.load(io.BytesIO(content), allow_pickle=False)
        except (ValueError, EOFError, MemoryError) as error:
            raise InputError(f"cannot read noise.samples from {path}: {error}") from None
    if "columns" in options:
        options["columns"] = check.names("noise.columns", options["columns"], size, "")
    samples, notes = read_samples(path, size, names, **options)
    _warn(notes)
    return samples


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
