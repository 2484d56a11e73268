"""The state from which `train --resume` goes on. A zip's checksums show any damage."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

from cclqr_gym import InputError
from cclqr_gym.core.storage import atomic, check_format, move

FORMAT = 2
LATEST, PREVIOUS = "checkpoint.zip", "checkpoint.previous.zip"


def save(folder: Path, model: Any, rows: list[dict[str, float]]) -> bytes:
    """Write a checkpoint, and return its `model.zip`. Whenever this is cut short, the one before is still there."""
    model.save(content := io.BytesIO())
    if (folder / LATEST).exists():
        move(folder / LATEST, folder / PREVIOUS)
    with atomic(folder / LATEST) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", json.dumps({"format": FORMAT, "curves": rows}))
        archive.writestr("model.zip", content.getvalue())
        if hasattr(model, "replay_buffer"):
            model.save_replay_buffer(buffer := io.BytesIO())
            archive.writestr("replay_buffer.npz", buffer.getvalue())
    return content.getvalue()


def newest(folder: Path) -> Path | None:
    """The newest checkpoint, if there is one."""
    return next((folder / name for name in (LATEST, PREVIOUS) if (folder / name).exists()), None)


def read(folder: Path) -> dict[str, bytes] | None:
    """The members of the newest checkpoint, checked for damage, or None if there is none yet."""
    if (path := newest(folder)) is None:
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in {"state.json", "model.zip", *archive.namelist()}}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError, RuntimeError) as error:
        remedy = (
            "to go on from the one before" if path.name == LATEST and (folder / PREVIOUS).exists() else "to start again"
        )
        raise InputError(f"{path} is damaged ({error}). Move it away and repeat the command {remedy}") from None
    check_format(path, json.loads(members["state.json"])["format"], FORMAT)
    return members


def steps(folder: Path) -> int:
    """The steps that the newest checkpoint has taken."""
    if (members := read(folder)) is None:
        return 0
    with zipfile.ZipFile(io.BytesIO(members["model.zip"])) as model:
        return int(json.loads(model.read("data"))["num_timesteps"])


def load(folder: Path, learner: Any, env: Any) -> tuple[Any, list[dict[str, float]]] | None:
    """The learner and its curves from the newest checkpoint, if there is one."""
    if (members := read(folder)) is None:
        return None
    model = learner.load(io.BytesIO(members["model.zip"]), env)
    for name, content in members.items():
        if name.startswith("replay_buffer."):
            model.load_replay_buffer(io.BytesIO(content))
    return model, json.loads(members["state.json"])["curves"]
