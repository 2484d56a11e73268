"""The one owner of an output folder. It locks the folder, and removes or replaces only what a command wrote."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import filelock

from cclqr_gym.core.errors import FileInUseError, InputError, NewerFormatError
from cclqr_gym.core.storage import expand_home, move, read_json, remove, write_bytes, write_json

from .first_release import files_of_first_release

FORMAT = 1
MANIFEST, LOCK = "cclqr-files.json", ".cclqr.lock"
# Where the files that will replace a run, or a sweep's tables, wait until they are all there.
RUN_DRAFT, SWEEP_DRAFT = "unfinished-run", "unfinished-sweep"
# It marks a run as finished, so it is the first to go and the last to come.
LAST = "results.json"


class OutputFolder:
    """A folder, with the manifest of the files in it that commands wrote.

    The manifest gives each file's digest, so that one which the user has changed is theirs from then on.
    A file that changes all the time, such as a checkpoint, is known by its name alone.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            manifest = read_json(path / MANIFEST, FORMAT, ("files",))
            files = dict(manifest["files"])
        except NewerFormatError:
            raise
        except (InputError, TypeError, ValueError):
            manifest, files = {}, dict.fromkeys(files_of_first_release(path))
        self._files: dict[str, list[str] | None] = {name: files[name] for name in files if _is_inside(name)}
        # Of a draft: the files that it will remove, those of its own that it will not bring, and whether it is whole.
        self._plan: dict[str, Any] = manifest.get("plan", {})

    def owns(self, name: str) -> bool:
        """Whether a file is there, as a command wrote it."""
        path = self.path / name
        if name not in self._files or not path.is_file() or path.is_symlink():
            return False
        return (digests := self._files[name]) is None or _digest(path.read_bytes()) in digests

    def names(self) -> list[str]:
        """The files that commands wrote here."""
        return [name for name in self._files if self.owns(name)]

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse if one of these files is there and is the user's."""
        for name in names:
            path = self.path / name
            if os.path.lexists(path) and not self.owns(name):
                origin = "has been changed since a run wrote it" if name in self._files else "is not as a run wrote it"
                raise InputError(f"{path} {origin}, so it is never replaced. Move it away, or choose another --out")

    def require_folders(self, names: Iterable[str]) -> None:
        """Refuse if a file has the name of one of these folders."""
        for path in (self.path / name for name in names):
            if os.path.lexists(path) and not path.is_dir():
                raise InputError(f"{path} is in the way of a folder. Move it away, or choose another --out")

    def write(self, name: str, content: bytes) -> None:
        """Write a file whole."""
        self.require_free([name])
        # Until the new file is in place, a kill may leave either.
        before = self._files.get(name) if self.owns(name) else []
        self._files[name] = None if before is None else [*before[-1:], _digest(content)]
        self._save()
        write_bytes(self.path / name, content)

    def claim(self, *names: str) -> None:
        """Take files that the caller will write by itself."""
        self.require_free(names)
        self._files |= dict.fromkeys(names)
        self._save()

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of the files that a command wrote, and the folders that this empties."""
        for name in list(names):
            self._unlink(name)
        self._save()

    def draft(self, name: str) -> "OutputFolder | None":
        """The draft that an earlier command left, if any."""
        return OutputFolder(self.path / name) if (self.path / name / MANIFEST).is_file() else None

    def new_draft(self, name: str, removes: Iterable[str] = (), keeps: Iterable[str] = ()) -> "OutputFolder":
        """An empty draft. Once adopted it `removes` old files, and `keeps` the user's in place of its own."""
        if (earlier := self.draft(name)) is not None:
            earlier.discard()
        draft = OutputFolder(self.path / name)
        draft._files, draft._plan = {}, {"removes": list(removes), "keeps": list(keeps), "whole": False}
        draft._save()
        return draft

    def adopt(self, draft: "OutputFolder") -> None:
        """Put a whole draft's files in the place of the old ones. If this is cut short, `open_output` finishes it."""
        brought = [name for name in draft.names() if name not in draft._plan["keeps"]]
        if not draft._plan["whole"]:
            self.require_free(brought)
            for name in brought:
                old, new = self._files.get(name) if self.owns(name) else [], draft._files[name]
                self._files[name] = None if old is None or new is None else old + new
            self._save()  # after this and the next write, nothing needs room on the disk
            draft._plan["whole"] = True
            draft._save()
        try:
            self._move_in(draft)
        except KeyboardInterrupt:
            self._move_in(draft)
            raise
        except FileInUseError as error:
            error.strerror = f"{error.strerror}. The new files wait in {draft.path} until then"
            raise

    @contextmanager
    def replacing(self, name: str, removes: Iterable[str] = (), keeps: Iterable[str] = ()) -> Iterator["OutputFolder"]:
        """A draft, which is adopted if the block ends well and is otherwise discarded."""
        draft = self.new_draft(name, removes, keeps)
        try:
            yield draft
            self.adopt(draft)
        finally:
            if not draft._plan["whole"]:
                draft.discard()

    def discard(self) -> None:
        """Remove all that commands wrote here, and the folder if nothing else is in it."""
        for name in list(self._files):
            self._unlink(name)
        remove(self.path / MANIFEST)
        _remove_partial_files(self.path)
        _remove_if_empty(self.path)

    def _move_in(self, draft: "OutputFolder") -> None:
        new = {name: digests for name, digests in draft._files.items() if name not in draft._plan["keeps"]}
        waiting = sorted((name for name in new if draft.owns(name)), key=lambda name: name == LAST)
        if LAST in waiting:
            remove(self.path / LAST)
        for name in set(draft._plan["removes"]) - new.keys():
            self._unlink(name)
        for name in waiting:
            (self.path / name).parent.mkdir(exist_ok=True)
            move(draft.path / name, self.path / name)
        self._files |= new
        with suppress(OSError):  # it only forgets the old digests
            self._save()
        draft.discard()

    def _unlink(self, name: str) -> None:
        if self.owns(name):
            remove(self.path / name)
        if self._files.pop(name, False) is not False and "/" in name:
            _remove_if_empty((self.path / name).parent)

    def _save(self) -> None:
        plan = {"plan": self._plan} if self._plan else {}
        write_json(self.path / MANIFEST, {"format": FORMAT, "files": self._files} | plan)


@contextmanager
def open_output(path: Path, is_new: bool = False) -> Iterator[OutputFolder]:
    """Own a folder for the length of a command. One that `is_new`, or is made here, goes again if it stays empty."""
    path = expand_home(path)
    if os.path.lexists(path) and not path.is_dir():
        raise InputError(f"--out must be a folder, but {path} is a file")
    made = [path] * is_new + [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path / LOCK, blocking=False)  # the system's own, which ends with its process
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another command is writing to {path}. Wait for it to end, or choose another --out") from None
    try:
        folder = OutputFolder(path)
        _remove_partial_files(path)
        for draft in map(folder.draft, (RUN_DRAFT, SWEEP_DRAFT)):
            if draft is not None and draft._plan.get("whole"):
                folder.adopt(draft)
        yield folder
    finally:
        with suppress(OSError):  # where an open file cannot be removed, releasing it does that
            (path / LOCK).unlink()
        lock.release()
        for each in made:
            _remove_if_empty(each)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _is_inside(name: str) -> bool:
    return not (PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or re.search(r"[\\:]", name))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _remove_partial_files(folder: Path) -> None:
    """What a killed command had half written."""
    for path in folder.glob(".*.partial"):
        if re.fullmatch(
            r"\.(checkpoint|model|results|controller|run|problem|cclqr-files)\.\w+\.\d+\.partial", path.name
        ):
            remove(path)
