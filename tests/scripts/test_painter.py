import sys

import pytest

from cclqr_gym import Controller
from cclqr_gym.core.figures import render
from cclqr_gym.scripts.runs.summary import summary
from cclqr_gym.scripts.training.painter import Painter

pytestmark = pytest.mark.slow


@pytest.fixture
def painter(uav, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "matplotlib")
        patch.setattr("joblib.cpu_count", lambda: 2)
        started = Painter(uav)
    with started:
        yield started


def test_it_draws_what_the_command_would(painter, uav):
    controller = Controller.for_problem(uav, uav.initial_gain)
    curves = {"steps": [1, 2], "cost": [3, 2], "risk": [[0.2], [0.1]], "kind": "while exploring"}
    painter.begin(controller, curves)
    assert painter.picture() == render(summary(uav, controller, curves))


def test_its_death_leaves_the_picture_to_the_command(painter, uav):
    painter.process.kill()
    painter.process.wait()
    painter.begin(Controller.from_design(uav), None)
    assert painter.picture() is None
