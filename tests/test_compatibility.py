"""What users may rely on. `stored/` holds the interface and files of each release, and is only ever added to."""

import argparse
import base64
import functools
import importlib
import inspect
import io
import json
import re
import runpy
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cclqr_gym import Controller, InputError, agents, load_problem, score
from cclqr_gym.baselines import CLQR
from cclqr_gym.scripts.cli import COMMANDS
from cclqr_gym.scripts.runs import checkpoints

STORED = Path(__file__).with_name("stored")
MODULES = (
    "",
    ".agents",
    ".agents.parts",
    ".baselines",
    ".benchmark",
    ".noise",
    ".constraints",
    ".exact",
    ".descent",
    ".vec_env",
    ".wrappers",
    ".fitting",
    ".codegen",
)


@functools.cache
def interface():
    """Each public name with its parameters, and each command with its flags."""
    found = {}
    for module in (importlib.import_module(f"cclqr_gym{name}") for name in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[f"{module.__name__}.{name}"] = {} if is_error else inspect.signature(value).parameters
    for name in COMMANDS:
        importlib.import_module(f"cclqr_gym.scripts.{name}").add_arguments(parser := argparse.ArgumentParser())
        found[f"cclqr {name}"] = list(parser._option_string_actions)
    return found


@pytest.mark.parametrize(("name", "pinned"), json.loads((STORED / "interface.json").read_text()).items())
def test_what_was_released_is_still_there(name, pinned):
    found = interface()[name]
    if name.startswith("cclqr "):
        assert set(pinned) <= set(found)
        return
    assert [key for key in found if key in pinned] == pinned
    last = max((i for i, key in enumerate(found) if key in pinned), default=-1)
    for i, (key, parameter) in enumerate(found.items()):
        # It must be optional, and must not shift an argument that is passed by position.
        if key not in pinned and parameter.kind is not parameter.VAR_KEYWORD:
            assert parameter.default is not parameter.empty and (i > last or parameter.kind is parameter.KEYWORD_ONLY)


def test_the_lowest_version_of_each_dependency_can_be_listed(capsys):
    runpy.run_path(str(STORED.parents[1] / ".ci" / "lowest.py"))
    pins = dict(line.split("==") for line in capsys.readouterr().out.split())
    assert {"numpy", "torch", "fmpy", "dask", "sb3-contrib"} <= set(pins) and "cclqr-gym" not in pins


def test_every_folder_is_packaged_and_small():
    root = STORED.parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    tops = ("cclqr_gym", "agents", "baselines", "scripts")
    folders = {path.parent.relative_to(root) for top in tops for path in (root / top).rglob("*.py")}
    assert {name.removeprefix("cclqr_gym.") for name in listed} == {
        ".".join(folder.parts).removeprefix("cclqr_gym.") for folder in folders
    }
    assert max(len(list((root / folder).glob("[!_]*.py"))) for folder in folders) <= 13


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
    (tmp_path / "controller.json").write_text('{"format": 3, "K": [[1]]}')
    with pytest.raises(InputError, match="upgrade"):
        Controller.load(tmp_path)


RUNS = {
    "npg-run": (agents.NPG, "--problem laplacian --affine --steps 1.2e6"),
    "gnpg-run": (agents.GNPG, "--problem dcdc --algo gnpg --critic mlp --lam 5 --steps 5e5"),
    "ddpg-run": (agents.LinearDDPG, "--problem dcdc --algo ddpg --affine --steps 13440"),
}
RUNS |= {f"{name}-2": run for name, run in RUNS.items() if name != "gnpg-run"}  # the same, in format 2
RUNS["paired-run-2"] = agents.NPG, "--lam 10 --steps 2e5"
RUNS["sysid-run-2"] = agents.SysID, "--problem shower --algo sysid --affine --lam 1 --history 6 --steps 6000"


def unpack(name):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(filter="data")
    return Path(name)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_checkpoint_holds_what_its_run_reported(cclqr, name):
    folder = unpack(name)
    results, controller = json.loads((folder / "results.json").read_text()), Controller.load(folder)
    model, curves = checkpoints.load(folder, RUNS[name][0], None)
    assert (model.controller.K == controller.K).all() and (model.controller.offset == controller.offset).all()
    assert (model.num_timesteps, model.check_steps) == (results["steps"], results["check_steps"]) and curves
    if results["verdict"]:
        assert isinstance(model.verdict, agents.Verdict) and model.lam.tolist() == results["lam"]
        assert model.verdict.upper_bound.tolist() == results["verdict"]["upper_bound"]
    if name.startswith("ddpg"):
        buffer = model.replay_buffer
        assert buffer.size() * 64 == results["steps"] and buffer.observations[: buffer.size()].all()
        assert buffer.violations.any() and buffer.lam is not None


@pytest.mark.parametrize("name", RUNS)
def test_stored_runs_are_evaluated_exported_and_resumed(cclqr, name):
    steps = json.loads((unpack(name) / "results.json").read_text())["steps"]
    assert cclqr("evaluate", name, "--steps", 1000)[0] == cclqr("export", name, "--out", "c.h")[0] == 0
    status, out, _ = cclqr("train", *RUNS[name][1].split(), "--out", name, "--resume")
    assert status == 0 and f"resuming at {steps:,}" in out
    assert json.loads(Path(name, "results.json").read_text())["steps"] > steps


@pytest.mark.slow
def test_a_stored_run_on_a_simulator_is_exported_and_resumed(cclqr):
    folder, examples = unpack("simulator-run-2"), STORED.parents[1] / "examples"
    assert np.array_equal(agents.SysID.load(folder / "model.zip").controller.K, Controller.load(folder).K)
    assert cclqr("export", folder, "--out", "c.h")[0] == 0
    flags = "--simulator", f"{examples / 'tank.py'}:Tank", "--problem", folder, "--affine", "--lam", 20, "--workers", 1
    status, out, _ = cclqr("train", *flags, "--steps", 8000, "--out", folder, "--resume")
    assert status == 0 and "resuming at" in out


def test_a_stored_sweep_is_not_run_again(cclqr):
    shutil.copytree(STORED / "sweep", "sweep")
    flags = "--problem dcdc --methods npg lqr clqr mpc --lam 5 --steps 3e5 --evaluation-steps 2000 --out sweep"
    status, out, _ = cclqr("sweep", *flags.split())
    assert status == 0 and "4 done before, 0 to do" in out and "release 0.1.0" in out
    assert Path("sweep/results.csv").read_text() == (STORED / "sweep" / "results.csv").read_text()


def test_a_stored_baseline_predicts():
    x = np.eye(2)
    np.testing.assert_allclose(CLQR.load(STORED / "clqr.pth").predict(x)[0], CLQR("dcdc", affine=True).predict(x)[0])


def names_in(content):
    """Every name of ours in a zip, also inside the zips and the pickles that it holds."""
    found = set()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in map(archive.read, archive.namelist()):
            for part in (member, *map(base64.b64decode, re.findall(rb'":serialized:": "(.*?)"', member))):
                found |= names_in(part) if part.startswith(b"PK") else set(re.findall(rb"cclqr_gym[\w.]*", part))
    return found


@pytest.mark.parametrize("flags", ["--algo npg --steps 1e5", "--critic mlp --steps 1e5", "--algo ddpg --steps 640"])
def test_a_saved_model_names_only_public_paths(cclqr, flags):
    cclqr("train", *flags.split(), "--out", "run")
    for name in ("model.zip", "checkpoint.zip"):
        paths = {re.sub(rb"\.Linear\w*Policy.*", b"", found) for found in names_in(Path("run", name).read_bytes())}
        assert paths == {b"cclqr_gym.agents"}


def test_a_saved_baseline_names_only_public_paths(tmp_path):
    CLQR("dcdc").save(tmp_path / "policy")
    assert names_in((tmp_path / "policy").read_bytes()) == {b"cclqr_gym", b"cclqr_gym.noise", b"cclqr_gym.constraints"}


def test_a_later_or_another_algorithms_model_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="another algorithm"):
        agents.NPG.load(STORED / "ddpg" / "model.zip")
    with monkeypatch.context() as patch:
        patch.setattr("cclqr_gym.agents.common.serialization.FORMAT", 99)
        agents.NPG("LinearPolicy", "ChanceConstrainedLQR-v0").save(tmp_path / "model")
    with pytest.raises(InputError, match="upgrade"):
        agents.NPG.load(tmp_path / "model")


def test_a_model_that_was_saved_with_its_environment_and_other_objects():
    model = agents.LinearDDPG.load(STORED / "ddpg-with-extras.zip")
    assert model.env.envs[0].unwrapped.problem.name == "dcdc" and model.replay_buffer.size() == 20
    assert (model.best.K == model.controller.K).all() and not model.converged
    assert model.learn(10, reset_num_timesteps=False).num_timesteps == 30


def test_loading_can_replace_a_finding():
    model = agents.NPG.load(STORED / "run" / "model.zip", custom_objects={"verdict": None}, lam=np.ones(1))
    assert model.verdict is None and model.lam == 1


def test_a_problem_can_be_sent_to_another_process():
    code = "import cclqr_gym, cloudpickle; assert len(cloudpickle.dumps(cclqr_gym.load_problem('uav'))) < 5000"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_stored_controller_with_memory_scores_as_its_run_reported(cclqr):
    results = json.loads((STORED / "sensors" / "results.json").read_text())
    found = score(STORED / "sensors", Controller.load(STORED / "sensors"))
    assert (found.cost, *found.risk) == pytest.approx((results["cost"], *results["risk"]))
    assert cclqr("export", STORED / "sensors", "--out", "c.h")[0] == 0


def test_a_stored_handover_gives_the_inputs_that_it_gave():
    controller, run = Controller.load(STORED / "handover"), json.loads((STORED / "handover" / "steps.json").read_text())
    state = controller.initial_state()
    for y, expected in zip(run["readings"], run["inputs"], strict=True):
        u, state = controller.predict([y], state)
        assert u == pytest.approx(expected, rel=1e-9)
