"""A command removes or replaces only what a command wrote, and never costs a finished run."""

import errno
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from cclqr_gym import Controller, load_problem
from cclqr_gym.scripts.runs import output, run_folder
from cclqr_gym.scripts.sweeps import workers

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
TRAIN = ("train", "--lam", 10, "--out", "o", "--steps")
SWEEP = ("sweep", "--methods", "lqr", "--evaluation-steps", 1000, "--out", "o")
HAND_WRITTEN = '{"A": 1, "B": 1, "Q": 1, "R": 1, "noise": 1, "constraints": {"q": 1, "epsilon": 2, "delta": 0.025}}'


def contents(folder="o"):
    return {path.as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put(*names):
    for name in names:
        Path("o", name).parent.mkdir(parents=True, exist_ok=True)
        Path("o", name).write_text("mine")
    return {f"o/{name}": b"mine" for name in names}


def command(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, ROOT / "scripts" / f"{arguments[0]}.py", *map(str, arguments[1:])], **options
    )


def test_the_users_files_outlive_an_overwrite(cclqr):
    mine = put("tensorboard/events.out.tfevents.1700000000.host.1.0", "fit.png")
    assert cclqr(*TRAIN, 1e5)[0] == 0
    mine |= put("model.zip")
    assert cclqr("solve", "--out", "o", "--overwrite")[0] == 0
    left = contents()
    assert mine.items() <= left.items()
    assert left.keys() - mine.keys() == {f"o/{name}" for name in (*run_folder.FILES["solve"], output.MANIFEST)}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("controller.json", ("solve", "--out", "o", "--overwrite")),
        ("run.json", (*TRAIN, 1e5, "--overwrite")),
        ("checkpoint.zip", (*TRAIN, 1e5, "--resume")),
        ("tensorboard", (*TRAIN, 1e5)),
        ("results.csv", SWEEP),
        ("results", SWEEP),
        ("report.html", ("reproduce", "--out", "o")),
        ("fit.png", ("fit", "log.csv", "--problem", "uav", "--out", "o", "--overwrite")),
    ],
)
def test_a_file_in_the_way_is_refused(cclqr, name, arguments):
    mine = put(name)
    status, _, err = cclqr(*arguments)
    assert status == 2 and name in err and contents() == mine


def test_a_file_that_the_user_changed_is_theirs(cclqr):
    cclqr("solve", "--out", "o")
    Controller([[1, 1, 0, 0], [0, 0, 1, 1]]).save("o/controller.json")
    before = contents()
    status, _, err = cclqr("solve", "--out", "o", "--overwrite")
    assert status == 2 and "has been changed" in err and contents() == before


@pytest.mark.parametrize("arguments", [("solve",), ("train", "--steps", 1e5, "--lam", 1)])
def test_a_hand_written_problem_is_never_replaced(cclqr, arguments):
    Path("o").mkdir()
    Path("o/problem.json").write_text(HAND_WRITTEN)
    for _ in range(2):
        assert cclqr(*arguments, "--problem", "o/problem.json", "--out", "o", "--overwrite")[0] == 0
    assert cclqr("solve", "--problem", "o", "--delta", 0.03, "--out", "o", "--overwrite")[0] == 2
    assert Path("o/problem.json").read_text() == HAND_WRITTEN and cclqr("evaluate", "o", "--steps", 1000)[0] == 0


@pytest.mark.parametrize("name", ["solve-run", "npg-run"])
def test_a_folder_of_the_first_release_is_known_without_a_manifest(cclqr, name):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(filter="data")
    Path(name).rename("o")
    mine = put("tensorboard/mine", "fit.png", *["model.zip"] * (name == "solve-run"))
    assert cclqr("solve", "--out", "o")[0] == 2 and cclqr("solve", "--out", "o", "--overwrite")[0] == 0
    assert contents().keys() - mine.keys() == {f"o/{name}" for name in (*run_folder.FILES["solve"], output.MANIFEST)}
    assert mine.items() <= contents().items() and load_problem("o").name == "uav"


def test_a_manifest_cannot_reach_outside_its_folder(cclqr):
    Path("theirs").write_text("mine")
    cclqr("solve", "--out", "o")
    manifest = json.loads(Path("o", output.MANIFEST).read_text())
    manifest["files"]["tensorboard/../../theirs"] = None
    Path("o/tensorboard").mkdir()
    Path("o", output.MANIFEST).write_text(json.dumps(manifest))
    assert cclqr("solve", "--out", "o", "--overwrite")[0] == 0 and Path("theirs").exists()


def test_a_folders_name_decides_nothing(cclqr):
    folder = Path("pump-upgrade", "[a] v1.2 é温.zip")
    assert cclqr("solve", "--out", folder)[0] == 0
    assert "already holds a run" in cclqr("train", "--out", folder)[2]
    assert cclqr("train", "--lam", 10, "--steps", 1e5, "--out", folder, "--overwrite")[0] == 0
    assert cclqr("evaluate", folder, "--steps", 1000)[0] == 0


def test_only_a_home_is_expanded(cclqr, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert cclqr("solve", "--out", "~old")[0] == cclqr("export", "~old", "--out", "~/law.h")[0] == 0
    assert Path("~old/results.json").exists() and Path("home/law.h").exists()


def test_an_export_warns_of_its_run_by_any_name_of_the_controller(cclqr):
    """A link stands for what a file system that ignores case makes of `Controller.json`."""
    Controller([[1]]).save("controller.json"), Controller([[2]]).save("other.json")
    Path("results.json").write_text('{"format": 1, "basis": "diverges"}')
    os.link("controller.json", "alias.json")
    assert "diverges" in cclqr("export", "alias.json", "--out", "a.h")[2]
    assert not cclqr("export", "other.json", "--out", "b.h")[2]


def test_a_folder_of_a_later_release_is_left_alone(cclqr):
    Path("o").mkdir()
    Path("o", output.MANIFEST).write_text('{"format": 2}')
    before = contents()
    status, _, err = cclqr("solve", "--out", "o", "--overwrite")
    assert status == 2 and "upgrade" in err and contents() == before


def failing(monkeypatch, owner, name, at, error):
    """Make the call with that number fail, and every later one."""
    calls, original = [], getattr(owner, name)

    def fail(*arguments):
        calls.append(arguments)
        if len(calls) > at:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, fail)


@pytest.mark.slow
@pytest.mark.parametrize("again", [(1e5, "--overwrite", "--seed", 1), (2e5, "--resume")])
def test_the_old_run_stays_whole_wherever_the_disk_fills(cclqr, monkeypatch, again):
    cclqr(*TRAIN, 1e5)
    shutil.copytree("o", "old")
    old = {name: content for name, content in contents().items() if output.MANIFEST not in name}
    for at in range(0, 100, 2):
        with monkeypatch.context() as patch:
            failing(patch, os, "fsync", at, OSError(errno.ENOSPC, "No space left"))
            status = cclqr(*TRAIN, *again)[0]
        if status == 0:
            break
        assert status == 2 and old.items() <= contents().items()
        assert cclqr(*TRAIN, *again)[0] == 0 and not Path("o", output.RUN_DRAFT).exists()
        shutil.rmtree("o")
        shutil.copytree("old", "o")
    assert status == 0 and at > 10 and contents()["o/controller.json"] != old["o/controller.json"]


def test_a_change_over_that_was_cut_short_is_finished_by_the_next_command(cclqr, monkeypatch):
    cclqr("solve", "--out", "o")
    moved, replace = [], Path.replace

    def killed(path, target):
        if path.parent.name == output.RUN_DRAFT and target.parent.name == "o":
            moved.append(path)
            if len(moved) == 3:
                raise SystemExit
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", killed)
        cclqr("solve", "--problem", "dcdc", "--out", "o", "--overwrite")
    assert not Path("o/results.json").exists()
    assert cclqr("solve", "--out", "o")[0] == 2
    assert load_problem("o").name == "dcdc" and Controller.load("o").K.shape == (1, 2)
    assert Path("o/results.json").exists() and not Path("o", output.RUN_DRAFT).exists()


@pytest.mark.slow
def test_a_folder_is_locked_until_its_process_dies(cclqr):
    with command(*TRAIN, 1e11, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            for arguments in (("train", "--lam", 100, "--out", "o", "--overwrite"), ("solve", "--out", "o"), SWEEP):
                status, _, err = cclqr(*arguments)
                assert status == 2 and "another command" in err
        finally:
            process.kill()
    assert cclqr("solve", "--out", "o", "--overwrite")[0] == 0 and not list(Path("o").glob(".*"))


def test_a_long_name_in_another_script_is_shortened_and_noted_once(cclqr, saved, scalar):
    problem = scalar.replace(
        name="温" * 99, states=["\U00013000"], constraints={"state": "\U00013000", "upper": 2, "delta": 0.1}
    )
    status, _, err = cclqr("train", "--problem", saved(problem), "--lam", 1, "--steps", 1e5)
    (folder,) = Path("runs").iterdir()
    assert status == 0 and folder.name.endswith("npg-lam1-seed0") and len(err.splitlines()) <= 1 and "Glyph" not in err


@pytest.mark.slow
def test_a_reader_that_leaves_costs_no_result(cclqr):
    with command(*TRAIN, 1e6, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.readline()
        process.stdout.close()
    assert process.returncode == 0 and Path("o/results.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
def test_a_console_that_lacks_a_character(cclqr, saved, scalar, encoding):
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "stdout": subprocess.DEVNULL}
    assert command("solve", "--problem", saved(scalar.replace(states=["θé"])), "--out", "o", **options).wait() == 0
    assert Controller.load("o").states == ("θé",) and command("train", "--help", **options).wait() == 0


@pytest.mark.slow
def test_a_sweeps_last_job_runs_in_a_worker(cclqr, monkeypatch):
    monkeypatch.setattr(workers, "run_job", lambda *task: os._exit(1))
    status, out, _ = cclqr(*SWEEP)
    assert status == 3 and "its process died" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate lqr --steps 1e13", "the limit is 1e+12"),
        ("evaluate lqr --steps 1e30", "the limit is 1e+12"),
        ("evaluate mpc --horizon 1e9", "the limit is"),
        ("solve --delta 0,1", "comma"),
        ("solve --delta 2,5%", "comma"),
        ("solve --lam 0,5", "comma"),
        ("solve --lam 1,000 --problem laplacian", "comma"),
        ("train --steps 1,000,000", "comma"),
        ("solve extra", "one argument too many"),
        ("solve --problem .", "no problem.json"),
        (f"export {STORED / 'run' / 'model.zip'} --out c.h", "saved learner"),
        (f"solve --problem {STORED / 'run' / 'controller.json'}", "is a controller"),
    ],
    ids=lambda value: value[:30],
)
def test_the_real_cause_is_named(cclqr, arguments, message):
    status, _, err = cclqr(*arguments.split())
    assert status == 2 and message in err and not list(Path().iterdir())


def test_a_gain_too_wide_to_print_says_where_to_get_it(cclqr, saved, scalar):
    wide = saved(
        scalar.replace(
            A=np.eye(9) / 2,
            B=np.ones(9),
            Q=1,
            noise=1,
            states=None,
            constraints={"state": "x1", "upper": 3, "delta": 0.1},
        )
    )
    assert "add --out" in cclqr("solve", "--problem", wide)[1]
    assert f"is in {Path('o', 'controller.json')}" in cclqr("solve", "--problem", wide, "--out", "o")[1]


def test_a_later_edit_in_a_folder_of_the_first_release_is_kept(cclqr):
    with tarfile.open(STORED / "solve-run.tar.xz") as archive:
        archive.extractall(filter="data")
    os.utime("solve-run/problem.json", (Path("solve-run/results.json").stat().st_mtime + 60,) * 2)
    status, _, err = cclqr("solve", "--out", "solve-run", "--overwrite")
    assert status == 2 and "problem.json" in err
