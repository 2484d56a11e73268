import os
import sys
from pathlib import Path

# Test processes share the cores, and these matrices are too small for threads to help.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from cclqr_gym import Problem, load_problem
from cclqr_gym.scripts.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def uav():
    return load_problem("uav")


@pytest.fixture(scope="session")
def scalar():
    """A = B = Q = R = 1 with unit noise. Its LQR has K = 0.618034, J = 1.618034 and a risk of 3.2276 %."""
    return Problem(1, 1, 1, 1, 1, {"q": 1, "epsilon": 2, "delta": 0.05})


@pytest.fixture(scope="session")
def duality_gap():
    """The risk jumps from 36 % to 3 % as lam passes 2.06, so no lam gives its delta."""
    return Problem([[0, 0], [1, 0]], [0, 1], 0.001, 1, [1, 1e-4], {"q": [0, 1], "epsilon": 0.3, "delta": 0.1})


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "plants").is_dir():
        pytest.skip("the published plants are not beside the repository")
    return folder


@pytest.fixture
def cclqr(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # a command may add the folder of a user's file

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def saved(tmp_path):
    """Write a problem to a file."""
    from cclqr_gym.core.storage import write_json

    def save(problem):
        write_json(tmp_path / "plant.json", problem.to_dict())
        return tmp_path / "plant.json"

    return save


@pytest.fixture(scope="session")
def sensed(uav):
    """The UAV with two position sensors."""
    return uav.replace(outputs=["x", "y"], sensor_noise=[1, 0.01], initial_gain=None)
