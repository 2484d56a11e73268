"""Simulators that are slow or hang, and the processes that hold them."""

import json
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from plants import PLANTS, TASK

from cclqr_gym.core import processes
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.scripts.common.simulation import SlowCallLines
from cclqr_gym.simulators import process
from cclqr_gym.simulators.calls import Call, SlowCall
from cclqr_gym.simulators.pool import SimulatorPool

slow = pytest.mark.slow


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition):
    while not condition():  # pytest's own timeout ends a wait in vain
        time.sleep(0.02)


def wait_for_the_end_of_what_hung():
    worker, solver = map(int, Path("hung").read_text().split())
    wait_until(lambda: not is_running(worker) and not is_running(solver))


@slow
def test_a_step_that_hangs_is_named_and_ended_and_the_run_resumes(on):
    arguments = "train", "--steps", "1e4", "--lam", 1, "--out", "run"
    Path("hang").write_text("step 8000")
    status, _, errors = on("Hanging", *arguments, "--timeout", 2)
    notice, *_, error = errors.splitlines()
    assert status == 2 and "plants.py:Hanging is slow: a step has taken" in notice
    assert "did not finish a step within the --timeout of 2 s" in error and "--resume" in error
    wait_for_the_end_of_what_hung()
    Path("hang").write_text("close")  # which costs no result
    status, printed, errors = on("Hanging", *arguments, "--resume")
    assert status == 0 and "resuming at" in printed and "its close has taken" in errors
    wait_for_the_end_of_what_hung()


@slow
def test_on_a_terminal_the_progress_line_names_it(on, monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    Path("hang").write_text("step 3000")
    status, printed, errors = on("Hanging", "train", "--steps", "1e4", "--timeout", 2)
    assert status == 2 and "is slow: a step has taken" in printed and "is slow" not in errors


@slow
@pytest.mark.parametrize(("call", "command"), [("start", ["evaluate", "law.json"]), ("reset", ["sweep"])])
def test_every_command_has_the_timeout(call, command, on):
    Path("law.json").write_text(json.dumps({"format": 1, "K": [[0.5]], "offset": [0]}))
    Path("hang").write_text(call)
    status, _, errors = on("Hanging", *command, "--timeout", 1)
    assert status == 2 and f"did not finish its {call} within the --timeout of 1 s" in errors


@slow
def test_the_timeout_is_for_one_call_and_a_slow_one_is_named_without_any(monkeypatch):
    shown, task = [], load_task(TASK, simulated=True)
    with closing(SimulatorPool(f"{PLANTS}:Leisurely", task, 1, watch=(watch := process.Watch()))) as pool:
        pool.reset()
        watch.timeout = 1
        assert pool.run(np.ones((1, 1)), np.zeros((1, 130, 1)), None).rewards.size == 130
        monkeypatch.setattr(process, "SLOW_SECONDS", 0.002)
        watch.timeout, watch.show = None, shown.append
        pool.run(np.ones((1, 1)), np.zeros((1, 30, 1)), None)
        assert shown[0].call is Call.STEP and shown[-1] is None


def test_the_lines_about_slow_calls_thin_out():
    show = SlowCallLines((lines := []).append, None)
    for seconds in (5, 6, 5, 9, 10, 19, 20):
        show(SlowCall("tank", Call.STEP, seconds))
    show(SlowCall("tank", Call.RESET, 5))
    assert [line.split(" s ")[0].split()[-1] for line in lines] == ["5", "10", "20", "5"] and "--timeout" in lines[0]


@slow
def test_workers_end_with_a_parent_that_is_killed_although_getppid_never_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hang").write_text("start")
    Path("windows.py").write_text(f"import os\nos.getppid = lambda first=os.getppid(): first\n{PLANTS.read_text()}")
    code = f"""if True:
        from cclqr_gym.problem.files.task import load_task
        from cclqr_gym.simulators.pool import SimulatorPool
        SimulatorPool("windows.py:Hanging", load_task({TASK}, simulated=True), 1)
    """
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([sys.executable, "-c", code]) as parent:
        try:
            wait_until(lambda: parent.poll() is not None or (Path("hung").exists() and Path("hung").read_text()))
            assert psutil.Process(int(Path("hung").read_text().split()[0])).environ()["VECLIB_MAXIMUM_THREADS"] == "1"
        finally:
            parent.kill()
        wait_for_the_end_of_what_hung()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[
            ((*command, "--workers", "1e6"), f"the limit is {processes.most_workers()}")
            for command in (["train"], ["evaluate", "lqr"], ["sweep"], ["reproduce"])
        ],
        (("sweep", "--methods", "mpc", "--scenarios", "1e6"), "the limit is 100000"),
        (("sweep", "--methods", "mpc", "--horizon", "1e6"), "the limit is 2000"),
        (("sweep", "--lam", *range(1000), "--seeds", *range(1000)), "the limit is 100,000"),
        (("evaluate", "mpc", "--scenarios", "1e5", "--horizon", 2000), "the limit is 10,000,000"),
        (("train", "--lam", "1e308"), "limit is 1e+30"),
        (("train", "--timeout", 0), "must be a positive number"),
        (("train", "--timeout", "nan"), "must be finite"),
        (("evaluate", "lqr", "--timeout", 1), "is for --simulator"),
    ],
)
def test_a_number_past_its_limit_is_refused(arguments, message, cclqr):
    status, _, errors = cclqr(*arguments)
    assert status == 2 and message in errors and not Path("runs").exists()


def test_windows_waits_for_few_processes(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 128)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        most = processes.most_workers()
    assert most <= 61  # the limit in Python's documentation of its process pool
