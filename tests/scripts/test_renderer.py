import sys

import pytest

from cclqr_gym import Controller
from cclqr_gym.core.figures import render
from cclqr_gym.scripts.runs.summary import summary
from cclqr_gym.scripts.training.renderer import BackgroundRenderer

pytestmark = pytest.mark.slow


@pytest.fixture
def renderer(uav, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "matplotlib")
        patch.setattr("joblib.cpu_count", lambda: 2)
        started = BackgroundRenderer(uav)
    with started:
        yield started


def test_it_draws_what_the_command_would(renderer, uav):
    controller = Controller.for_problem(uav, uav.initial_gain)
    curves = {"steps": [1, 2], "cost": [3, 2], "risk": [[0.2], [0.1]], "kind": "while exploring"}
    renderer.begin(controller, curves)
    assert renderer.picture() == render(summary(uav, controller, curves))


def test_its_death_leaves_the_picture_to_the_command(renderer, uav):
    renderer.process.kill()
    renderer.process.wait()
    renderer.begin(Controller.from_design(uav), None)
    assert renderer.picture() is None
