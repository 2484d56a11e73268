"""What users may rely on. `stored/` holds the interface and files of the first release, and is only ever added to."""

import argparse
import ast
import importlib
import inspect
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cclqr_gym import Controller, InputError, agents, load_problem
from cclqr_gym.scripts.cli import COMMANDS

STORED = Path(__file__).with_name("stored")
MODULES = (
    "",
    ".agents",
    ".baselines",
    ".noise",
    ".constraints",
    ".exact",
    ".descent",
    ".vec_env",
    ".wrappers",
    ".fitting",
    ".codegen",
)


def interface():
    """Each public name with its parameters, and each command with its flags."""
    found = {}
    for module in (importlib.import_module(f"cclqr_gym{name}") for name in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[f"{module.__name__}.{name}"] = [] if is_error else list(inspect.signature(value).parameters)
    for name in COMMANDS:
        importlib.import_module(f"cclqr_gym.scripts.{name}").add_arguments(parser := argparse.ArgumentParser())
        found[f"cclqr {name}"] = list(parser._option_string_actions)
    return found


def test_the_interface_is_the_pinned_one():
    assert interface() == json.loads((STORED / "interface.json").read_text())


@pytest.mark.parametrize("suffix", ["toml", "json", "yaml", "mat", "npz"])
def test_stored_problems_open(suffix):
    problem = load_problem(STORED / f"problem.{suffix}")
    assert problem.B.ravel().tolist() == [4.798, 0.115] and problem.deltas == pytest.approx(0.087)


@pytest.mark.parametrize(("name", "algorithm"), [("run", "NPG"), ("gnpg-mlp", "GNPG"), ("ddpg", "LinearDDPG")])
def test_stored_models_predict_and_go_on_learning(name, algorithm):
    model = getattr(agents, algorithm).load(
        STORED / name / "model.zip", gym.make_vec("ChanceConstrainedLQR-v0", 64, problem="dcdc")
    )
    x, steps = np.eye(2), model.num_timesteps
    np.testing.assert_allclose(model.predict(x, deterministic=True)[0], Controller.load(STORED / name).predict(x)[0])
    assert model.learn(640, reset_num_timesteps=False).num_timesteps > steps


def test_a_stored_run_is_evaluated_and_resumed(cclqr):
    shutil.copytree(STORED / "run", "run")
    assert cclqr("evaluate", "run", "--steps", 1000)[0] == 0
    status, out, _ = cclqr("train", "--problem", "dcdc", "--steps", 1e6, "--out", "run", "--resume")
    assert status == 0 and "resuming at" in out


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "controller.json").write_text('{"format": 2, "K": [[1]]}')
    with pytest.raises(InputError, match="upgrade"):
        Controller.load(tmp_path)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("cclqr_gym", {"agents", "baselines", "scripts"}),
        ("agents", {"baselines", "scripts"}),
        ("baselines", {"agents", "scripts"}),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    for path in (STORED.parents[1] / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
                assert not forbidden & {part for name in names for part in name.split(".")}, path
