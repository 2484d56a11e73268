import json

import pytest
from compiled import build
from plants import PLANTS, TASK


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """The FMUs of `plant.c`, by their version of FMI."""
    return build(tmp_path_factory.mktemp("compiled"))


@pytest.fixture
def task(tmp_path):
    """Write the task of the scalar plant, with any changes."""

    def write(**changes):
        (tmp_path / "task.json").write_text(json.dumps(TASK | changes))
        return tmp_path / "task.json"

    return write


@pytest.fixture
def on(cclqr, task):
    """Run a command on a simulator, which may be the name of one of `plants.py`."""

    def run(simulator, /, *arguments, workers=1, **changes):
        source = f"{PLANTS}:{simulator}" if str(simulator).isidentifier() else simulator
        return cclqr(*arguments, "--simulator", source, "--problem", task(**changes), "--workers", workers)

    return run
