import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cclqr_gym import Controller, score
from cclqr_gym.agents import LinearDDPG
from cclqr_gym.scripts.runs import checkpoints
from cclqr_gym.scripts.training import callbacks, learners

TRAIN = ("train", "--algo", "gnpg", "--delta", "0.1", "--steps", "5e7", "--out")
SHORT = ("train", "--lam", "10", "--out", "run", "--steps")


def outcome(folder):
    return Path(folder, "controller.json").read_text(), json.loads(Path(folder, "results.json").read_text())["lam"]


def ask_to_end(process):
    """Windows cannot send Ctrl-C to one process alone."""
    process.send_signal(getattr(signal, "CTRL_BREAK_EVENT", signal.SIGINT))


def interrupt(stop):
    """Start or resume the run in a process of its own, and stop it after it has saved some progress."""
    script, previous = Path(__file__).parents[2] / "scripts" / "train.py", Path("cut", checkpoints.PREVIOUS)
    with subprocess.Popen(
        [sys.executable, script, *TRAIN[1:], "cut", "--resume"],
        stderr=subprocess.PIPE,
        text=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    ) as process:
        seen = previous.stat().st_mtime_ns if previous.exists() else 0
        deadline = time.monotonic() + 120
        while process.poll() is None and time.monotonic() < deadline:
            try:
                if previous.stat().st_mtime_ns != seen:
                    break
            except FileNotFoundError:
                pass
            time.sleep(0.005)
        stop(process)
        errors = process.communicate()[1]
        return process.returncode, errors


@pytest.mark.slow
def test_ctrl_c_and_kill_change_nothing(cclqr):
    assert cclqr(*TRAIN, "whole")[0] == 0
    status, errors = interrupt(ask_to_end)
    assert status == 130 and "--resume" in errors and "Traceback" not in errors
    assert score("uav", Controller.load("cut")).stable
    assert interrupt(subprocess.Popen.kill) == (1 if sys.platform == "win32" else -signal.SIGKILL, "")
    status, out, _ = cclqr(*TRAIN, "cut", "--resume")
    assert status == 0 and "resuming at" in out and outcome("cut") == outcome("whole")


@pytest.mark.slow
def test_a_run_can_be_made_longer_but_not_otherwise_changed(cclqr):
    cclqr(*SHORT, 2e5), cclqr(*SHORT, 4e5, "--resume"), cclqr(*SHORT, 4e5, "--out", "whole")
    assert outcome("run") == outcome("whole")
    for change in (("--seed", 1), ("--problem", "dcdc"), ("--steps", 1e5)):
        assert cclqr(*SHORT, 4e5, "--resume", *change)[0] == 2


@pytest.mark.slow
def test_a_plant_that_differs_by_round_off_is_the_same_plant(cclqr):
    """Another SciPy discretises it to other last digits."""

    def state(A=0.9, faint=1e-20):
        limit = {"q": [1, 0], "epsilon": 2, "delta": 0.1}
        plant = {"A": [[A, faint], [0, 0.5]], "B": [[1], [1]], "Q": 1, "R": 1, "noise": 1, "constraints": limit}
        Path("plant.json").write_text(json.dumps(plant))

    flags, sweep = ("--problem", "plant.json"), ("sweep", "--methods", "lqr", "--evaluation-steps", 2000)
    state()
    assert cclqr(*SHORT, 2e5, *flags)[0] == cclqr(*SHORT, 4e5, *flags, "--out", "whole")[0] == 0
    assert "0 done before" in cclqr(*sweep, *flags)[1]
    state(A=0.9 + 1e-15)
    assert cclqr(*SHORT, 4e5, *flags, "--resume")[0] == 0 and outcome("run") == outcome("whole")
    assert "1 done before" in cclqr(*sweep, *flags)[1]
    for change in ({"A": 0.9 + 1e-8}, {"faint": 2e-20}):
        state(**change)
        assert "another problem" in cclqr(*SHORT, 6e5, *flags, "--resume")[2]
        assert "0 done before" in cclqr(*sweep, *flags)[1]
    assert cclqr(*SHORT, 6e5, "--problem", "run", "--resume")[0] == 0
    assert "1 done before" in cclqr(*sweep, "--problem", "runs/sweep/sweep-problem.json")[1]


def test_a_damaged_checkpoint_is_named_and_kept(cclqr):
    cclqr(*SHORT, 1e5)
    before, path = outcome("run"), Path("run", checkpoints.LATEST)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    status, _, err = cclqr(*SHORT, 2e5, "--resume")
    assert status == 2 and "checkpoint.zip is damaged" in err
    assert path.read_bytes() == content and outcome("run") == before


@pytest.mark.slow
def test_a_full_disk_loses_nothing(cclqr, monkeypatch):
    sync = os.fsync

    def filling(descriptor):
        if Path("run", checkpoints.PREVIOUS).exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        patch.setattr(callbacks, "CHECKPOINT_SECONDS", 0)
        patch.setattr(callbacks, "CHECKPOINT_SHARE", 1e9)
        status, _, err = cclqr(*SHORT, 2e5)
    assert status == 2 and "No space left" in err and not list(Path("run").glob(".*"))
    assert "resuming at" in cclqr(*SHORT, 2e5, "--resume")[1]
    cclqr(*SHORT, 2e5, "--out", "whole")
    assert outcome("run") == outcome("whole")


@pytest.mark.slow
def test_ddpg_resumes_with_its_replay_buffer(cclqr, monkeypatch):
    cclqr(*SHORT, 10_240, "--algo", "ddpg")
    assert cclqr(*SHORT, 12_800, "--algo", "ddpg", "--resume")[0] == 0
    model = checkpoints.load(Path("run"), LinearDDPG, None)[0]
    assert model.replay_buffer.size() * 64 == pytest.approx(12_800, abs=64)
    monkeypatch.setattr(learners, "DDPG_UPDATES", 10)  # so that the run is now long enough for more copies
    assert cclqr(*SHORT, 15_360, "--algo", "ddpg", "--resume")[0] == 0
    model = checkpoints.load(Path("run"), LinearDDPG, None)[0]
    assert model.n_envs == 256 and model.replay_buffer.size() * 256 == pytest.approx(15_360, abs=512)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [20_000_000, 200_000])
def test_a_default_run_is_as_long_as_the_steps_that_it_took(cclqr, monkeypatch, budget):
    """It ends before the first budget, and goes past the second."""
    monkeypatch.setattr(learners, "LAM_STEPS", budget)
    assert cclqr(*SHORT[:-1])[0] == 0
    taken, before = json.loads(Path("run/results.json").read_text())["steps"], outcome("run")
    assert 400_000 < taken < 10_000_000
    for name in ("results.json", checkpoints.LATEST):  # either one tells
        Path("run", name).rename("aside")
        assert "only be made longer" in cclqr(*SHORT, taken // 2, "--resume")[2]
        Path("aside").rename(Path("run", name))
    assert outcome("run") == before and cclqr(*SHORT, 2 * taken, "--resume")[0] == 0
    assert json.loads(Path("run/results.json").read_text())["steps"] >= 2 * taken
