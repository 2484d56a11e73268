"""Find and read problems: built-in names, TOML, JSON, YAML, MATLAB and NumPy files."""

import inspect
import io
import json
import tomllib
import zipfile
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import check_format, decode, read_bytes

from .definition import FORMAT, Problem

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parents[1] / "problems").glob("*.toml"))}
# Ample for the largest plant, and small enough that a wrong file is refused before it fills the memory.
MAX_BYTES, MAX_VALUES, MAX_DEPTH = 64 << 20, 5_000_000, 16

_PARAMETERS = inspect.signature(Problem).parameters
REQUIRED_KEYS = tuple(key for key, p in _PARAMETERS.items() if p.default is p.empty)
OPTIONAL_KEYS = (*(key for key in _PARAMETERS if key not in REQUIRED_KEYS), "format")
_TOO_DEEP = f"it nests deeper than the limit of {MAX_DEPTH} levels"
_TOO_MANY = f"it holds more than the limit of {MAX_VALUES:,} values"

ProblemSource = Problem | str | PathLike[str] | Mapping[str, Any]


def load_problem(source: ProblemSource) -> Problem:
    """A problem from a built-in name, a file, a run folder, or a mapping with a file's keys."""
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return _build(source, Path())
    if not isinstance(source, str | PathLike):
        hint = "; use Problem.from_system" if hasattr(source, "A") else ""
        raise InputError(f"a problem is a name, a path or a Problem, but found {check.brief(source)}{hint}")
    path = _locate(source)
    content = read_table(path)
    try:
        return _build(content, path)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def read_table(path: Path) -> dict[str, Any]:
    """The keys and values of a problem file, within the limits on size and nesting but not yet checked."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"cannot tell the format of {path}; its name must end in {', '.join(_READERS)}")
    content = read_bytes(path, MAX_BYTES)
    if not content.strip():
        raise InputError(f"{path} is empty")
    try:
        table = reader(content)
        _check_size(table)
    except RecursionError:
        raise InputError(f"cannot read {path}: {_TOO_DEEP}") from None
    except Exception as error:  # each parser has errors of its own, and the binary ones have many
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())[:300]}") from None
    if not isinstance(table, dict) or not table:
        raise InputError(f"{path} must hold keys such as A, B, Q and R, but holds {check.brief(table)}")
    return table


def _locate(source: str | PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if isinstance(source, str) and source in BUILT_IN:
        return BUILT_IN[source]
    if (path / "problem.json").is_file():
        return path / "problem.json"
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return path
    return BUILT_IN[check.choice("problem", source, BUILT_IN)]


def _build(content: Mapping[str, Any], path: Path) -> Problem:
    # The format comes first: a later one may have keys that this release would call misspelt.
    check_format("the problem", content.get("format", FORMAT), FORMAT)
    table = check.table("the problem", content, REQUIRED_KEYS, OPTIONAL_KEYS)
    table.pop("format", None)
    table.setdefault("name", path.stem or "problem")
    if isinstance(table["noise"], Mapping):
        table["noise"] = {
            key: _recording(path.parent / value) if str(key).lower() == "samples" and isinstance(value, str) else value
            for key, value in table["noise"].items()
        }
    return Problem(**table)


def _recording(path: Path) -> Any:
    """Disturbances kept in a file of their own, one step a row."""
    content = read_bytes(path, MAX_BYTES)
    try:
        if path.suffix.lower() == ".npy":
            return np.load(io.BytesIO(content), allow_pickle=False)
        return np.loadtxt(decode(content).splitlines(), delimiter=",", ndmin=2)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"cannot read noise.samples from {path}: {error}") from None


def _check_size(table: Any) -> None:
    """Count level by level, so that YAML aliases which expand without end are refused early."""
    level, values = [table], 0
    for _ in range(MAX_DEPTH):
        values += sum(item.size for item in level if isinstance(item, np.ndarray))
        groups = [i.values() if isinstance(i, dict) else i for i in level if isinstance(i, dict | list)]
        values += sum(map(len, groups))
        if values > MAX_VALUES:
            raise InputError(_TOO_MANY)
        if not groups:
            return
        level = [item for group in groups for item in group]
    raise InputError(_TOO_DEEP)


def _text(content: bytes) -> str:
    # Text pasted from a page or a paper brings spaces that no parser takes for spaces.
    return decode(content).replace("\N{NO-BREAK SPACE}", " ")


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"it gives {key} twice; keep one")
        table[key] = value
    return table


def _read_yaml(content: bytes) -> Any:
    import yaml

    # The base loader leaves scalars as text. YAML's own typing reads 1e-3 as text, 010 as 8 and "no" as False.
    class Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[str, Any]:
            pairs = self.construct_pairs(node, deep=True)
            return _unique((key, None if value in ("", "~", "null") else value) for key, value in pairs)

    text, depth = _text(content), 0
    for seen, event in enumerate(yaml.parse(text, Loader)):  # building the tree recurses in C, so look first
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH or seen > MAX_VALUES:
            raise InputError(_TOO_DEEP if depth > MAX_DEPTH else _TOO_MANY)
    return yaml.load(text, Loader)


def _read_mat(content: bytes) -> dict[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's 7.3 format is not supported; save it with the option -v7")
    if sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(io.BytesIO(content))) > MAX_VALUES:
        raise InputError(_TOO_MANY)
    variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    return _nested({key: value for key, value in variables.items() if not key.startswith("__")})


def _read_npz(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(_TOO_MANY)
    variables = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for key in arrays.files:
            try:
                variables[key] = arrays[key].item() if arrays[key].ndim == 0 else arrays[key]
            except ValueError:
                raise InputError(f"{key} is not a plain array, and pickles are never loaded") from None
    return _nested(variables)


def _nested(variables: dict[str, Any]) -> dict[str, Any]:
    """A file's tables from flat variables: noise_covariance, and q, epsilon, delta with a row a constraint."""
    table: dict[str, Any] = {}
    columns = {}
    for key, value in variables.items():
        spelling = key.lower().replace(".", "_")
        group = next((g for g in ("noise", "input_limit") if spelling.startswith(g + "_")), None)
        if group:
            table.setdefault(group, {})[spelling[len(group) + 1 :]] = value
        elif key == "q" and "Q" in variables or spelling in ("epsilon", "lower", "delta"):
            columns[spelling] = value
        else:
            table[key] = value
    if columns:
        if "constraints" in table or "q" not in columns:
            raise InputError("give either constraints, or q with epsilon and delta")
        q = check.array("q", columns.pop("q"))
        rows = q.reshape(-1, int(np.sqrt(np.prod(np.shape(table.get("A", table.get("a", 0)))))))
        rows = q if q.ndim == 2 and min(q.shape) > 1 else rows
        limits = {key: check.vector(key, value, len(rows), repeat=True) for key, value in columns.items()}
        table["constraints"] = [{"q": row} | {k: v[i] for k, v in limits.items()} for i, row in enumerate(rows)]
    return table


_READERS: dict[str, Callable[[bytes], Any]] = {
    ".toml": lambda content: tomllib.loads(_text(content)),
    ".json": lambda content: json.loads(_text(content), object_pairs_hook=_unique),
    ".yaml": _read_yaml,
    ".yml": _read_yaml,
    ".mat": _read_mat,
    ".npz": _read_npz,
}
