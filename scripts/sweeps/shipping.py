"""The user's own copy of a simulator, for a machine that has none, or an older one.

Its files are found by reading its source, so nothing runs here, where its licence or its packages may be lacking.
"""

import ast
import hashlib
import importlib.machinery
import importlib.util
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from cclqr_gym import InputError
from cclqr_gym.simulators.checked import SimulatorError
from cclqr_gym.simulators.sources import file_of, is_fmu

MAX_BYTES = 1 << 30  # the scheduler and every worker hold it all in memory
COMPUTED_IMPORTS = {"import_module", "__import__"}


class Parcel(NamedTuple):
    """Files by their whole paths, less the root, so that those that name one another still can.

    `programs` are those that may be run.
    """

    source: str
    cwd: str
    files: dict[str, bytes]
    programs: list[str]


def pack(source: str) -> Parcel:
    """The simulator's file, the modules beside it that it imports, and the files that those name."""
    files = _own_files(source, Path.cwd())
    if (size := sum(path.stat().st_size for path in files)) > MAX_BYTES:
        largest = max(files, key=lambda path: path.stat().st_size)
        raise InputError(
            f"the simulator's files have {size >> 20:,} MB, but the limit for a cluster is {MAX_BYTES >> 20:,} MB. "
            f"Put {largest} on a disk that the workers share, and name it by its absolute path"
        )
    if (file := file_of(source)) is not None:
        name = "" if is_fmu(source) or source.lower().endswith(".py") else f":{source.rpartition(':')[2]}"
        source = _rootless(_located(file, Path.cwd())) + name
    programs = [_rootless(path) for path in files if os.access(path, os.X_OK)]
    return Parcel(
        source, _rootless(Path.cwd().resolve()), {_rootless(path): path.read_bytes() for path in files}, programs
    )


@contextmanager
def unpacked(parcel: Parcel) -> Iterator[tuple[str, Path]]:
    """The source and the working folder, in a temporary copy."""
    with tempfile.TemporaryDirectory(prefix="cclqr-", ignore_cleanup_errors=True) as name:
        (root := Path(name).resolve()).joinpath(parcel.cwd).mkdir(parents=True, exist_ok=True)
        for path, content in parcel.files.items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_bytes(content)
        for path in parcel.programs:
            (root / path).chmod(0o700)
        yield parcel.source if file_of(parcel.source) is None else str(root / parcel.source), root / parcel.cwd


def code_digest(source: str, cwd: Path) -> str:
    """What changes when the simulator's code does. Data are left out, since it may write to a file that it names."""
    files = _own_files(source, cwd) or _installed_files(source)
    code = (path for path in files if path.suffix.lower() == ".py" or is_fmu(path.name))
    return hashlib.sha256(b"".join(sorted(hashlib.sha256(path.read_bytes()).digest() for path in code))).hexdigest()


def _own_files(source: str, cwd: Path) -> list[Path]:
    """An environment that is installed has none."""
    if (file := file_of(source)) is None:
        folder = cwd.resolve()
        pending = _module_files(folder, _top_module(source))
    elif (file := _located(file, cwd)).is_file():
        folder, pending = file.parent, [file]
    else:
        raise SimulatorError(f"the simulator {file} does not exist")
    found: set[Path] = set()
    while pending:
        if (path := pending.pop()) not in found:
            found.add(path)
            if path.suffix.lower() == ".py":
                pending += _needed_by(path, folder, cwd.resolve())
    return sorted(found)


def _installed_files(source: str) -> list[Path]:
    """The code of an installed `module:id`. It may rest on compiled files, so it is compared and not sent."""
    spec = importlib.util.find_spec(name) if (name := _top_module(source)).isidentifier() else None
    if spec is None:
        return []
    if folders := spec.submodule_search_locations:
        return [path for folder in folders for path in Path(folder).rglob("*.py")]
    return [Path(spec.origin)] if spec.has_location and spec.origin else []


def _needed_by(module: Path, folder: Path, cwd: Path) -> list[Path]:
    """The modules of `folder` that it imports, and the files that its strings name, from here or from there."""
    try:
        with warnings.catch_warnings(action="ignore"):
            nodes = list(ast.walk(ast.parse(module.read_bytes())))
    except (SyntaxError, ValueError):  # the worker reports that, with its line
        return []
    imports = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    imports += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    names = {name.partition(".")[0] for name in imports}
    texts = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    names |= {_top_module(text) for text in texts}  # as in gym.register's "module:Class"
    if COMPUTED_IMPORTS & {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}:
        names |= {path.stem for path in folder.glob("*.py")} | {
            path.parent.name for path in folder.glob("*/__init__.py")
        }
    places = {module.parent, cwd}
    places |= {path for path in _existing(places | {module.parent.parent}, texts) if path.is_dir()}
    named = [path for path in _existing(places, texts) if path.is_file()]
    # A folder that it names may be one that it adds to sys.path.
    return named + [
        path for place in {folder} | places - {cwd} for name in names for path in _module_files(place, name)
    ]


def _module_files(folder: Path, name: str) -> list[Path]:
    """Those of the module or the package of that name. A package brings its data."""
    if not name.isidentifier() or name in sys.builtin_module_names:
        return []
    candidates = [folder / name, *(folder / (name + suffix) for suffix in importlib.machinery.all_suffixes())]
    files: list[Path] = []
    with suppress(OSError):
        files += [path for path in candidates[1:] if path.is_file()]
        inside = candidates[0].rglob("*" if (candidates[0] / "__init__.py").is_file() else "*.py")
        files += [path for path in inside if path.is_file() and path.parent.name != "__pycache__"]
    return files


def _existing(folders: Iterable[Path], texts: Iterable[str]) -> Iterator[Path]:
    """What the texts name as relative paths. An absolute one is the worker's own, as on a shared disk."""
    for folder in folders:
        for text in texts:
            with suppress(OSError, ValueError):  # most are no paths at all
                if text and not Path(text).anchor and (path := Path(os.path.normpath(folder / text))).exists():
                    yield path


def _top_module(source: str) -> str:
    return source.rpartition(":")[0].partition(".")[0]


def _located(file: Path, cwd: Path) -> Path:
    """A link to a Python file is followed, since its modules are those beside its target."""
    path = cwd / file
    return path.resolve() if path.resolve().suffix == path.suffix else path.parent.resolve() / path.name


def _rootless(path: Path) -> str:
    return Path(*path.parts[1:]).as_posix()
