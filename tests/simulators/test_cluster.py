"""`sweep --simulator` on machines that lack the user's files, or have older ones."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from plants import PLANTS

from cclqr_gym import InputError
from cclqr_gym.core import processes
from cclqr_gym.scripts.sweeps import shipping

SIMULATOR = f"""{PLANTS.read_text()}

class Mine(Hanging):
    def noise(self):
        from weather import size
        self.size = getattr(self, "size", None) or size * float(Path("scale.txt").read_text())
        return self.size * super().noise()
"""


def write(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(content)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """With one worker as `dask worker` starts it, under a nanny, in a folder with an older copy of everything."""
    from distributed import Client

    folder = tmp_path_factory.mktemp("cluster")
    write(
        folder, {"model/mine.py": "raise OSError('old')", "weather.py": "size = 5", "scale.txt": "7", "plant3.fmu": ""}
    )
    file, local = folder / "scheduler.json", ["--host", "127.0.0.1", "--no-dashboard"]
    common = [*local, "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    started = [
        subprocess.Popen([sys.executable, "-m", "dask", *command, *common], cwd=folder, stderr=subprocess.DEVNULL)
        for command in (["scheduler", "--port", "0"], ["worker", "--nthreads", "1", "--local-directory", folder])
    ]
    try:
        with Client(scheduler_file=file, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
        yield json.loads(file.read_text())["address"]
    finally:
        for each in started:
            processes.kill(each.pid)
            each.wait()


@pytest.fixture
def sweep(cclqr, task, scheduler):
    def run(source, *more, **keys):
        plant = "--simulator", source, "--problem", task(**keys), "--scheduler", scheduler
        return cclqr("sweep", *plant, "--lam", 0, "--steps", 3000, "--evaluation-steps", 5000, *more)

    return run


def noise_variance():
    """By the cost, which is 1.618 times that under LQR."""
    with Path("runs/sweep/results.csv").open(encoding="utf-8-sig") as file:
        return pytest.approx(float(next(csv.DictReader(file))["cost"]) / 1.618034, rel=0.1)


@pytest.mark.slow
def test_a_python_file_runs_with_the_users_own_modules_and_data(sweep):
    write(".", {"model/mine.py": SIMULATOR, "model/weather.py": "size = 1", "scale.txt": "2", "hang": "reset"})
    status, _, errors = sweep("model/mine.py:Mine", "--timeout", 1)
    assert status == 2 and "sysid lam 0 seed 0: mine.py:Mine is slow: its reset" in errors
    Path("hang").unlink()
    status, printed, _ = sweep("model/mine.py:Mine")
    assert status == 0 and "sending mine.py, scale.txt, weather.py to" in printed and noise_variance() == 4
    assert "1 done before" in sweep("model/mine.py:Mine", "--timeout", 60)[1]
    Path("model/weather.py").write_text("size = 1.5")
    assert sweep("model/mine.py:Mine")[0] == 0 and noise_variance() == 9

    (stored,) = Path("runs/sweep/results").iterdir()  # as an earlier release wrote it
    stored.write_text(
        json.dumps({key: value for key, value in json.loads(stored.read_text()).items() if key != "code"})
    )
    assert "1 done before" in sweep("model/mine.py:Mine")[1]


@pytest.mark.slow
def test_an_fmu_runs_with_its_parameters(sweep, compiled):
    Path("plant3.fmu").write_bytes(compiled[3].read_bytes())
    keys = {"dt": 1, "disturbances": ["w"], "noise": 1, "R": 4, "parameters": {"pump.gain": 2}}
    assert sweep("plant3.fmu", **keys)[0] == 0 and noise_variance() == 4
    status, _, errors = sweep("plant3.fmu", **keys | {"disturbances": ["valve.u"]})
    assert status == 2 and "are one variable" in errors


@pytest.mark.slow
def test_an_installed_module_that_differs_on_a_worker_is_refused(sweep, monkeypatch):
    write("installed", {"weather.py": "size = 1"})
    monkeypatch.syspath_prepend("installed")
    status, _, errors = sweep("weather:Plain-v0")
    assert status == 2 and "Install the same on every worker" in errors


@pytest.mark.parametrize(
    ("code", "sent"),
    [
        ("import numpy", []),
        ("def late():\n    import first", ["first.py", "second.py"]),
        ("from package.inner import x", ["package/__init__.py", "package/inner.py", "package/table.csv"]),
        ("gym.register('A-v0', 'second:Plant')", ["second.py"]),
        ("open(Path(__file__).parent / 'data' / 'wind.csv')", ["data/wind.csv"]),
        ("sys.path.insert(0, '../library'); import shared", ["../library/shared.py"]),
        ("print('.', '..', '', 'data', '\\0', 'x' * 9, '/')", []),
        (
            "importlib.import_module(name)",
            ["first.py", "second.py", "package/__init__.py", "package/inner.py", "package/table.csv"],
        ),
        ("not Python", []),
    ],
)
@pytest.mark.parametrize("source", ["plant.py:Plant", "plant:Plant-v0"])
def test_what_is_sent_is_what_the_simulator_names(source, code, sent, tmp_path, monkeypatch):
    others = "second.py package/__init__.py package/inner.py package/table.csv data/wind.csv data/private.csv notes.txt"
    files = dict.fromkeys([*others.split(), "../library/shared.py"], "") | {"first.py": "import second, plant"}
    write(tmp_path / "own", files | {"plant.py": code})
    monkeypatch.chdir(tmp_path / "own")
    with shipping.unpacked(shipping.pack(source)) as (there, cwd):
        found = {Path(os.path.relpath(path, cwd)).as_posix() for path in cwd.parent.rglob("*") if path.is_file()}
        assert found == {"plant.py", *sent} and cwd != Path.cwd()
        assert shipping.code_digest(there, cwd) == shipping.code_digest(source, Path.cwd())


def test_too_much_to_send_is_refused(monkeypatch):
    monkeypatch.setattr(shipping, "MAX_BYTES", 100)
    with pytest.raises(InputError, match=r"the limit for a cluster.*plants\.py"):
        shipping.pack(f"{PLANTS}:Plain")
