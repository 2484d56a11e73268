"""Paths and open files, as Stable-Baselines3 takes them."""

import os
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import open_path

from cclqr_gym.core.storage import write_bytes


def read_file(path: Any, suffix: str) -> bytes:
    """The content of a path or an open file, found as SB3 finds it."""
    file = open_path(path, "r", suffix=suffix)
    if isinstance(path, str | os.PathLike):
        with file:
            return file.read()
    file.seek(0)  # as SB3 does, in effect: a zip is read from its end
    return file.read()


def write_file(path: Any, suffix: str, content: bytes) -> None:
    """Write to an open file or, whole or not at all, to a path that is completed as SB3 completes it."""
    if not isinstance(path, str | os.PathLike):
        open_path(path, "w").write(content)
        return
    file = Path(path) if Path(path).suffix else Path(f"{path}.{suffix}")
    write_bytes(Path(f"{file}_2") if file.is_dir() else file, content)
