"""The files that `train`, `solve` and `fit` leave behind."""

import platform
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from typing import Any

from cclqr_gym import Controller, InputError, InputWarning, Problem, load_problem
from cclqr_gym.core.storage import IS_WINDOWS, json_bytes, plain
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.scripts.common.simulation import SimulatedTask

from . import checkpoints
from .output import RUN_DRAFT, OutputFolder, open_output

FORMAT = 1
RUNS = Path("runs")
PACKAGES = ("cclqr-gym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch", "numba")
# A folder's name has at most this many characters and, with its number, fits the 255 bytes of most file systems.
MAX_CHARACTERS, MAX_BYTES = 100, 240
# The dots that Windows cannot have in a name: one that follows a device's name, and those at the end.
_BAD_DOTS = re.compile(r"(?i)(?:(?<=^(?:con|prn|aux|nul))|(?<=^(?:com|lpt)[\d¹²³]))\.|\.+$")
EVENTS = "tensorboard/"
_ALWAYS = ("results.json", "controller.json", "summary.png", "run.json", "problem.json")
FILES = {
    "solve": _ALWAYS,
    "fit": (*_ALWAYS, "fit.png"),
    "train": (*_ALWAYS, "model.zip", checkpoints.LATEST, checkpoints.PREVIOUS),
}


def default_folders(*words: object) -> list[Path]:
    """The folders under runs/ that are named after these words, oldest first, and then the first free one."""
    parts = list(map(str, words))
    while len((name := re.sub(r"[^\w.-]+", "_", "-".join(parts))[:MAX_CHARACTERS]).encode()) > MAX_BYTES:
        longest = max(range(len(parts)), key=lambda i: len(parts[i]))
        parts[longest] = parts[longest][: len(parts[longest]) // 2]
    name, folders = _BAD_DOTS.sub("_", name) if IS_WINDOWS else name, []
    for i in count(1):
        folders.append(RUNS / (name if i == 1 else f"{name}-{i}"))
        if not folders[-1].exists():
            break
    return folders


@contextmanager
def open_new(*words: object) -> Iterator[OutputFolder]:
    """Own the first free folder of those names, even if another command is looking for one too."""
    while True:
        try:
            (path := default_folders(*words)[-1]).mkdir(parents=True)
            break
        except FileExistsError:
            if not path.exists():  # runs is a file, or the name is a link that leads nowhere
                raise
    with open_output(path, is_new=True) as folder:
        yield folder


def old_run(folder: OutputFolder) -> list[str]:
    """The files of the run that a folder holds."""
    known = {name for names in FILES.values() for name in names}
    return [name for name in folder.names() if name in known or name.startswith(EVENTS)]


def require_room(
    folder: OutputFolder,
    command: str,
    overwrite: bool,
    problem: Problem | SimulatedTask | None = None,
    remedy: str = "Choose another --out, or add --overwrite",
) -> list[str]:
    """Refuse, before any work is done, a run that the user has not given up, and any file of theirs in the way.

    It returns the files to keep: a hand-written `problem.json` that states this very problem serves as the run's.
    """
    if not overwrite and (old_run(folder) or folder.draft(RUN_DRAFT)):
        raise InputError(f"{folder.path} already holds a run. {remedy}")
    keeps = ["problem.json"] if problem and not folder.owns("problem.json") and states(folder, problem) else []
    folder.require_free(name for name in FILES[command] if name not in keeps)
    folder.require_folders([EVENTS] * (command == "train"))
    return keeps


def states(folder: OutputFolder, problem: Problem | SimulatedTask) -> bool:
    """Whether a folder's `problem.json` states the given problem, or task."""
    try:
        path = folder.path / "problem.json"
        stored = load_problem(path) if isinstance(problem, Problem) else load_task(path, simulated=True)
        return plain(stored.to_dict()) == plain(problem.to_dict())
    except InputError:
        return False


def replacing(folder: OutputFolder, keeps: list[str]) -> AbstractContextManager[OutputFolder]:
    """A draft that takes the place of the folder's run, once the block has ended well."""
    return folder.replacing(RUN_DRAFT, old_run(folder), keeps)


def describe(
    folder: OutputFolder, command: str, settings: dict[str, Any], problem: Problem | SimulatedTask | None
) -> None:
    """Record all that is needed to repeat a run: the problem, unless it is there, the settings and the versions."""
    versions = {"python": platform.python_version()} | {name: _version(name) for name in PACKAGES}
    description = {"format": FORMAT, "command": command, "settings": settings, "versions": versions}
    folder.write("run.json", json_bytes(description))
    if problem is not None:
        folder.write("problem.json", json_bytes(problem.to_dict()))


def _version(package: str) -> str | None:
    """None for one that is not installed: only the learners need them all."""
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def draw(folder: OutputFolder, name: str, make_figure: Callable[[], Any]) -> None:
    """Write a picture, from a figure or its PNG. One that cannot be drawn is not worth the run."""
    try:
        if not isinstance(content := make_figure(), bytes):
            from cclqr_gym.core.figures import render

            content = render(content)
    except (ValueError, RuntimeError, OverflowError) as error:
        warnings.warn(f"{name} could not be drawn: {error}", InputWarning, stacklevel=2)
        return
    folder.write(name, content)


def finish(folder: OutputFolder, controller: Controller, results: dict[str, Any], picture: Callable[[], Any]) -> None:
    """Write the controller and its picture, and last `results.json`, which marks the run as finished."""
    folder.write("controller.json", json_bytes(controller.to_dict()))
    draw(folder, "summary.png", picture)
    folder.write("results.json", json_bytes({"format": FORMAT} | results))


def finish_design(folder: OutputFolder, problem: Problem, controller: Controller, results: dict[str, Any]) -> None:
    """The same, for a controller that was designed on a problem."""
    from .summary import summary

    finish(folder, controller, results, lambda: summary(problem, controller))
