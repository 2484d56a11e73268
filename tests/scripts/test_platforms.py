"""The rules of Windows and macOS, which are imitated so that every platform checks them."""

import errno
import os
import signal
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from cclqr_gym import Controller
from cclqr_gym.core import storage
from cclqr_gym.core.errors import FileInUseError
from cclqr_gym.scripts import cli
from cclqr_gym.scripts.runs import checkpoints, output, run_folder
from cclqr_gym.scripts.training import callbacks, loop

TRAIN = ("train", "--lam", 10, "--steps", 1e5, "--out", "o")


@pytest.fixture
def in_use(monkeypatch):
    """Give it a function of a path. While that is true, Windows will not rename, replace, remove or extend the file."""
    monkeypatch.setattr(storage, "IS_WINDOWS", True)
    monkeypatch.setattr(storage, "PAUSES", (0, 0, 0))
    rule = [lambda path: False]

    def guard(name, changed):
        def guarded(*arguments, **options):
            for path, code in zip(paths := changed(*arguments), (32, 5), strict=False):
                if path.exists() and rule[0](path):
                    error = PermissionError(errno.EACCES, "Denied", paths[0], None, *paths[1:])
                    error.winerror = code
                    raise error
            return original(*arguments, **options)

        original = getattr(Path, name)
        monkeypatch.setattr(Path, name, guarded)

    guard("replace", lambda *paths: paths)
    guard("unlink", lambda path: [path])
    guard("open", lambda path, mode="r", *rest: [path] * (mode == "ab"))
    return lambda is_open: rule.__setitem__(0, is_open)


@pytest.mark.slow
def test_a_virus_scanner_costs_nothing(cclqr, in_use):
    tries = Counter()

    def is_being_scanned(path):
        """At every other try at a file."""
        tries[path] += 1
        return tries[path] % 2 == 1 and path.name != output.LOCK

    in_use(is_being_scanned)
    assert cclqr(*TRAIN)[0] == cclqr(*TRAIN, "--overwrite")[0] == 0
    assert tries.total() > 40 and len(list(Path("o/tensorboard").iterdir())) == 1


@pytest.mark.parametrize("name", ["table.csv", "stale.csv", "results.json", f"{output.RUN_DRAFT}/table.csv"])
def test_a_file_that_stays_open_is_named_and_the_new_files_wait(tmp_path, in_use, name):
    def write(content, *names):
        with output.open_output(tmp_path) as folder, folder.replacing(output.RUN_DRAFT, folder.names()) as draft:
            for each in names:
                draft.write(each, content)

    write(b"old", "table.csv", "stale.csv", "results.json")
    in_use(lambda path: path == tmp_path / name)
    with pytest.raises(FileInUseError, match="another program has it open.*new files wait") as raised:
        write(b"new", "table.csv", "results.json")
    assert raised.value.filename == tmp_path / name
    in_use(lambda path: False)
    with output.open_output(tmp_path) as folder:
        assert {each: (tmp_path / each).read_bytes() for each in folder.names()} == {
            "table.csv": b"new",
            "results.json": b"new",
        }


@pytest.mark.slow
def test_training_goes_on_while_its_checkpoint_is_open(cclqr, in_use, monkeypatch):
    monkeypatch.setattr(callbacks, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(callbacks, "CHECKPOINT_SHARE", 1e9)
    refusals = iter(range(1 + len(storage.PAUSES)))  # all the tries at one checkpoint
    in_use(lambda path: path.name == checkpoints.LATEST and next(refusals, None) is not None)
    assert cclqr(*TRAIN)[0] == 0 and not list(refusals)


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses to replace an open file")
def test_the_real_refusal_is_the_imitated_one(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "PAUSES", (0,))
    source, target = tmp_path / "source", tmp_path / "target"
    source.touch(), target.touch()
    for path in (source, target):
        with path.open("rb"), pytest.raises(FileInUseError) as raised:
            storage.move(source, target)
        assert Path(raised.value.filename) == path


def test_elsewhere_a_refusal_is_not_blamed_on_another_program(cclqr, in_use, monkeypatch):
    Controller([[1]]).save("c.json"), Path("c.h").touch()
    monkeypatch.setattr(storage, "IS_WINDOWS", False)
    in_use(lambda path: path.name == "c.h")
    assert "c.h: Denied" in cclqr("export", "c.json", "--out", "c.h", "--overwrite")[2]


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (("Aux.v2", "npg"), "Aux_v2-npg"),
        (("com1.log", "npg"), "com1_log-npg"),
        (("fit", "log.."), "fit-log_"),
        (("deacon.v2", "a:b?"), "deacon.v2-a_b_"),
    ],
)
def test_a_default_folder_has_a_name_that_windows_allows(monkeypatch, tmp_path, words, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_folder, "IS_WINDOWS", True)
    assert run_folder.default_folders(*words) == [Path("runs", name)]


@pytest.mark.parametrize(("folder", "is_long"), [("o", False), ("o" * 240, True)], ids=["short", "long"])
def test_a_path_too_long_for_windows_is_explained(cclqr, monkeypatch, folder, is_long):
    def refuse(path, **options):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))

    monkeypatch.setattr(cli, "IS_WINDOWS", True)
    monkeypatch.setattr(Path, "mkdir", refuse)
    status, _, err = cclqr("solve", "--out", folder)
    assert status == 2 and ("shorter --out" in err) == is_long


def test_ctrl_break_interrupts_as_ctrl_c_does(monkeypatch):
    if sys.platform != "win32":
        monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)  # which is otherwise ignored
    with pytest.raises(KeyboardInterrupt), loop._Interruptible():
        signal.raise_signal(signal.SIGBREAK)


def test_macos_empties_the_drives_cache_before_the_rename(monkeypatch, tmp_path):
    path, seen = tmp_path / "file", []

    def fcntl(file, request):
        seen.append((request, os.fstat(file.fileno()).st_size, path.exists()))
        raise OSError(errno.ENOTSUP, "as on a network drive")

    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC=51))
    storage.write_bytes(path, b"whole")
    assert seen == [(51, 5, False)] and path.read_bytes() == b"whole"
