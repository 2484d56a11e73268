"""Tell which files a command wrote in a folder that has no manifest, as those of the first release have none."""

import re
from pathlib import Path
from typing import Any

from cclqr_gym import InputError
from cclqr_gym.core.storage import json_bytes, read_json

_RESULT = ("controller.json", "summary.png", "results.json")
_BY_COMMAND = {
    "solve": _RESULT,
    "fit": ("fit.png",),
    "train": (*_RESULT, "model.zip", "checkpoint.zip", "checkpoint.previous.zip"),
}
_EVENTS = re.compile(r"events\.out\.tfevents\.\d{19}\.\d+")  # nanoseconds and a process; others write a host's name
_JOB = re.compile(r"[a-z]+-[0-9a-f]{20}\.json")
_STUDY = re.compile(r"figure-[1-6]-(return|lam|frontier|gradient|critic-loss|primal-dual)\.(png|pdf|csv)")
COPYING_SECONDS = 2  # a folder that was copied has its files' times in any order, but close together
_TABLE_HEADER = b"method,seed,affine,lam,delta,status,"


def files_of_first_release(folder: Path) -> list[str]:
    """The names of the files, judged by what `run.json` or a sweep's table says was run."""
    return [name for name in (*_of_run(folder), *_of_sweep(folder)) if (folder / name).is_file()]


def _of_run(folder: Path) -> list[str]:
    command = str(_stored(folder / "run.json", "command", "settings", "versions").get("command"))
    if command not in _BY_COMMAND:
        return []
    names = ["run.json", *_BY_COMMAND[command], *_if_unedited(folder / "problem.json")]
    if command == "fit" and _stored(folder / "results.json", "risk_bound"):
        names += _RESULT
    if command == "train":
        names += [f"tensorboard/{path.name}" for path in folder.glob("tensorboard/*") if _EVENTS.fullmatch(path.name)]
    if (last := folder / "results.json").is_file():  # what is newer than the run's last file was edited since
        end = last.stat().st_mtime + COPYING_SECONDS
        names = [name for name in names if (folder / name).is_file() and (folder / name).stat().st_mtime <= end]
    return names


def _of_sweep(folder: Path) -> list[str]:
    names = _if_unedited(folder / "sweep-problem.json")
    if names or any(_JOB.fullmatch(path.name) for path in folder.glob("results/*.json")):
        names += _if_begins(folder / "results.csv", _TABLE_HEADER)
    if claims := _if_begins(folder / "claims.csv", b"paper,measured"):
        names += claims + [path.name for path in folder.iterdir() if _STUDY.fullmatch(path.name)]
        names += _if_begins(
            folder / "report.html", b'<!doctype html><html lang="en"><meta charset="utf-8"><title>Chance'
        )
    return names


def _stored(path: Path, *keys: str) -> dict[str, Any]:
    try:
        return read_json(path, 1, keys)
    except InputError:
        return {}


def _if_unedited(path: Path) -> list[str]:
    """The name of a problem file that is laid out just as it was written. One by hand is not."""
    content = _stored(path, "A")
    return [path.name] if content and json_bytes(content) == path.read_bytes() else []


def _if_begins(path: Path, start: bytes) -> list[str]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        return [path.name] if file.read(len(start)) == start else []
