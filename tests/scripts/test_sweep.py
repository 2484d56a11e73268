import csv
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from cclqr_gym.scripts.sweeps import results

GRID = (
    "sweep",
    "--methods",
    "npg",
    "lqr",
    "clqr",
    "--lam",
    10,
    100,
    "--seeds",
    0,
    1,
    "--steps",
    1e6,
    "--evaluation-steps",
    5000,
)


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_workers_do_not_matter_and_only_what_is_missing_is_run(cclqr):
    assert cclqr(*GRID, "--workers", 1, "--out", "one")[0] == cclqr(*GRID, "--workers", 2, "--out", "two")[0] == 0
    assert rows("one/results.csv") == rows("two/results.csv") and len(rows("one/results.csv")) == 10
    first, second = sorted(Path("one/results").glob("npg*"))[:2]
    first.unlink(), second.write_text("{")
    assert "8 done before, 2 to do" in cclqr(*GRID, "--workers", 1, "--out", "one")[1]
    assert rows("one/results.csv") == rows("two/results.csv")
    assert "6 done before, 4 to do" in cclqr(*GRID, "--workers", 1, "--out", "one", "--steps", 1e4)[1]
    assert "0 done before" in cclqr(*GRID, "--workers", 1, "--out", "one", "--steps", 1e4, "--problem", "dcdc")[1]


@pytest.mark.slow
def test_a_failed_run_is_reported_and_the_others_finish(cclqr):
    status, out, err = cclqr("sweep", "--methods", "clqr", "--delta", 1e-5, 0.1, "--workers", 1)
    assert status == 3 and "FAILED" in out and "1 of 2 runs failed" in err
    assert [row["status"][:6] for row in rows("runs/sweep/results.csv")] == ["failed", "ok"]


@pytest.mark.parametrize(
    ("met", "interval", "expected"),
    [
        (True, [0.09, 0.11], "ok"),
        (True, [0.101, 0.12], "delta not confirmed"),
        (True, [0.2, 0.3], "delta not confirmed"),
        (False, [0.08, 0.09], "delta not met"),
    ],
)
def test_a_learners_verdict_is_doubted_if_the_second_look_contradicts_it(met, interval, expected):
    result = {
        "job": {"method": "npg", "lam": None},
        "deltas": np.array([0.05, 0.1]),
        "training": {"verdict": {"met": met}},
        "simulated": {"diverged": False, "risk_ci": [[0.01, 0.02], interval]},
    }
    assert results.status(result) == expected


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler and two workers on the loopback interface, in a folder that the sweep does not share."""
    folder = tmp_path_factory.mktemp("cluster")
    dask, file = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * 2]
    processes = [subprocess.Popen([*dask, *c, *common], cwd=folder, stderr=subprocess.DEVNULL) for c in commands]
    try:
        from distributed import Client

        with Client(scheduler_file=file, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads(file.read_text())["address"], processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_although_a_worker_dies(cclqr, cluster):
    address, worker = cluster
    finished_at_kill = []

    def kill_midway():
        deadline = time.monotonic() + 120
        while not list(Path("far/results").glob("*.json")) and time.monotonic() < deadline:
            time.sleep(0.005)
        worker.kill()
        finished_at_kill.append(len(os.listdir("far/results")))  # noqa: PTH208

    killer = threading.Thread(target=kill_midway)
    killer.start()
    status = cclqr(*GRID, "--scheduler", address, "--out", "far")[0]
    killer.join()
    cclqr(*GRID, "--workers", 1, "--out", "near")
    assert status == 0 and finished_at_kill[0] < 10 and rows("far/results.csv") == rows("near/results.csv")
