"""Real FMUs, which pythonfmu and pythonfmu3 build here."""

import json
import subprocess
import sys
import zipfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from plants import TASK

from cclqr_gym import Controller, InputError, score, solve
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.simulators.fmu import FMUEnv
from cclqr_gym.simulators.pool import SimulatorPool

slow = pytest.mark.slow
DRIVEN = {"dt": 0.5, "disturbances": ["w"], "noise": 1}
# x' = x + u + w, at a step of half a second. It writes where it runs, and dies at the third instance in a process.
SOURCE = """
import builtins, os
from {package} import Fmi{version}Causality as Causality, Fmi{version}Slave, {real} as Real

class Plant(Fmi{version}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.w = self.x = self.u = 0.0
        self.register_variable(Real("w", causality=Causality.input))
        self.register_variable(Real("x", causality=Causality.output))
        self.register_variable(Real("u", causality=Causality.input))

    def exit_initialization_mode(self):
        open("litter", "w").close()
        builtins.instances = getattr(builtins, "instances", 0) + 1
        if builtins.instances == 3 and os.environ.get("LEAKS"):
            os._exit(1)

    def do_step(self, time, dt):
        if self.u > 1e9:
            raise OverflowError
        self.x += 2 * dt * (self.u + self.w)
        return True
"""


def build(file, version=2):
    package = "pythonfmu3" if version == 3 else "pythonfmu"
    subprocess.run([sys.executable, "-m", package, "build", "-f", file, "-d", file.parent], check=True)
    return next(file.parent.glob("*.fmu"))


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    found = {}
    for version, package, real in ((2, "pythonfmu", "Real"), (3, "pythonfmu3", "Float64")):
        file = tmp_path_factory.mktemp("fmu") / "plant.py"
        file.write_text(SOURCE.format(version=version, package=package, real=real))
        found[version] = build(file, version)
    return found


@pytest.fixture
def pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield lambda file, **changes: stack.enter_context(
            closing(SimulatorPool(str(file), load_task(TASK | changes, simulated=True), 1))
        )


def pushed(pool, *inputs):
    pool.reset()
    return pool.run(np.zeros((1, 1)), np.reshape(inputs, (1, -1, 1)), None).states.ravel().tolist()


@slow
@pytest.mark.parametrize("version", [2, 3])
def test_the_tasks_noise_drives_it(version, fmus, on, scalar):
    assert on(fmus[version], "train", "--out", "run", "--steps", "2e4", "--lam", 30, **DRIVEN)[::2] == (0, "")
    best = solve(scalar, lam=30).score.lagrangian(30)
    assert score(scalar, Controller.load("run")).lagrangian(30) < 1.002 * best and not Path("litter").exists()


@slow
def test_without_noise_its_risk_means_nothing(fmus, on):
    status, printed, errors = on(fmus[2], "train", "--out", "run", "--steps", "3000", dt=0.5)
    assert status == 3 and "runs are identical" in printed and "Name its disturbance inputs" in errors
    assert json.loads(Path("run/results.json").read_text())["verdict"]["upper_bound"] == [1]


@slow
def test_one_that_leaks_gets_a_new_process_and_one_that_fails_is_named(fmus, pool, monkeypatch):
    monkeypatch.setenv("LEAKS", "1")
    copies = pool(fmus[2], dt=250, time_unit="ms")
    assert [pushed(copies, 2.0, 4.0) for _ in range(5)] == [[0, 1, 3]] * 5
    with pytest.raises(InputError, match=r"Plant\.fmu failed in a step with the input 1e\+10"):
        pushed(copies, 1e10)


def altered(fmu, file, change):
    with zipfile.ZipFile(fmu) as source, zipfile.ZipFile(file, "w") as copy:
        for name in source.namelist():
            if (content := change(name, source.read(name))) is not None:
                copy.writestr(name, content)
    return file


def described(old, new):
    return lambda name, content: content.replace(old, new) if name == "modelDescription.xml" else content


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (described(b"CoSimulation", b"ModelExchange"), {}, "for model exchange only; export it for co-simulation"),
        (
            lambda name, content: content if "linux" not in name else None,
            {},
            "no binary for this platform, linux64, only",
        ),
        (described(b'name="x"', b'name="x1"'), {}, "has no variable 'x'; did you mean 'x1'"),
        (described(b"<Real", b"<Integer"), {}, "is of the type Integer"),
        (described(b"", b""), {"disturbances": ["x"]}, "'x' of odd.fmu is not an input"),
        (described(b"", b""), {"dt": None}, "needs dt"),
        (described(b"", b""), {"noise": None}, "needs noise"),
        (described(b"", b""), {"time_unit": "weeks"}, "time_unit must be one of"),
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="it names this platform")
def test_what_cannot_be_run_is_refused_with_the_cause(change, keys, message, fmus, tmp_path):
    task = {key: value for key, value in (TASK | DRIVEN | keys).items() if value is not None}
    with pytest.raises(InputError, match=message):
        FMUEnv(altered(fmus[2], tmp_path / "odd.fmu", change), load_task(task, simulated=True), tmp_path)


@slow
def test_a_description_that_fails_validation_still_runs(fmus, pool, tmp_path):
    odd = altered(fmus[2], tmp_path / "odd.fmu", described(b"<CoSimulation", b'<CoSimulation vendor="any"'))
    assert pushed(pool(odd, dt=0.5), 1.0) == [0, 1]


@slow
def test_the_example_fmu_is_the_example_tank(tmp_path, monkeypatch):
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(examples)
    from tank import advance

    (tmp_path / "tank_fmu.py").write_text((examples / "tank_fmu.py").read_text())
    task = load_task(examples / "tank_fmu_task.toml", simulated=True)
    with closing(SimulatorPool(str(build(tmp_path / "tank_fmu.py")), task, 1)) as copies:
        copies.reset()
        states = copies.run(np.array([[30.0, 0]]), np.full((1, 2000, 1), 50.0), None).states[:, :, 0].T
    calm = np.array([advance(*state, 50 - 30 * state[0], 0) for state in states[:-1]])
    draws = (calm[:, 0] - states[1:, 0]) * 200 * (0.1 + 0.3 * states[:-1, 0] ** 2)
    assert calm[:, 1] == pytest.approx(states[1:, 1]) and draws.std() == pytest.approx(6, rel=0.06)
