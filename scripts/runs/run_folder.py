"""The folder that `train`, `solve` and `fit` leave behind."""

import platform
import re
import shutil
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from cclqr_gym import Controller, InputError, Problem
from cclqr_gym.core.storage import write_json

FORMAT = 1
RUNS = Path("runs")
PACKAGES = ("cclqr-gym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch", "numba")
# All that a run writes. Overwriting removes these and nothing else.
CONTENTS = (
    "results.json",
    "controller.json",
    "model.zip",
    "checkpoint.zip",
    "checkpoint.previous.zip",
    "summary.png",
    "fit.png",
    "tensorboard",
    "run.json",
    "problem.json",
)


def default_folders(*words: object) -> list[Path]:
    """The folders under runs/ that are named after these words, oldest first, and then the first free one."""
    name = re.sub(r"[^\w.-]+", "_", "-".join(map(str, words)))[:100]
    folders = []
    for i in count(1):
        folders.append(RUNS / (name if i == 1 else f"{name}-{i}"))
        if not folders[-1].exists():
            break
    return folders


def require_free(folder: Path, overwrite: bool, remedy: str = "Choose another --out, or add --overwrite") -> None:
    """Refuse, before any work is done, a folder that holds a run which the user has not given up."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, but {folder} is a file")
    if not overwrite and (found := [name for name in CONTENTS if (folder / name).exists()]):
        raise InputError(f"{folder} already holds a run ({found[0]}). {remedy}")


def begin(folder: Path, command: str, settings: dict[str, Any], problem: Problem) -> None:
    """Clear away any earlier run, and record all that is needed to repeat this one."""
    for path in (folder / name for name in CONTENTS):
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != "problem.json":  # it may be the user's only copy, so it is only ever replaced
            path.unlink(missing_ok=True)
    describe(folder, command, settings, problem)


def describe(folder: Path, command: str, settings: dict[str, Any], problem: Problem) -> None:
    """Record the problem, the settings and the versions."""
    versions = {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
    write_json(
        folder / "run.json",
        {"format": FORMAT, "command": command, "settings": settings, "versions": versions},
    )
    write_json(folder / "problem.json", problem.to_dict())


def finish(folder: Path, problem: Problem, controller: Controller, results: dict[str, Any], curves: Any = None) -> None:
    """Write the controller and its picture, and last `results.json`, which marks the run as finished."""
    from cclqr_gym.core import figures

    from .summary import summary

    controller.save(folder / "controller.json")
    figures.save(summary(problem, controller, curves), folder / "summary.png")
    write_json(folder / "results.json", {"format": FORMAT} | results)
