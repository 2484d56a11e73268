"""Exports of a controller with memory follow `predict` through saturation, manual mode and a restart."""

import ctypes
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch

from cclqr_gym import Problem, load_problem, solve
from cclqr_gym.codegen import export
from cclqr_gym.envs.policy import LinearLaw, LinearModule

PROBLEM = load_problem("uav").replace(
    outputs=["x", "y"], sensor_noise=0.1, delay=[1, 2], integral={"x": 0.01}, input_limit=6, target=[3, 0, -2, 0]
)
CONTROLLER = solve(PROBLEM, lam=50, affine=True).controller
STEPS = 5000
MEASUREMENTS = PROBLEM.output_target + 2 * np.random.default_rng(0).normal(size=(STEPS, 2))
MANUAL, RESTART, HELD = range(1000, 1200), 3000, np.array([1.0, -2.0])
FLAGS = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-O2"]


def run(init, step, advance):
    state, inputs = init(), []
    for t, y in enumerate(MEASUREMENTS):
        state = init(y, HELD) if t == RESTART else state
        u, state = (HELD, advance(state, y, HELD)) if t in MANUAL else step(state, y)
        inputs.append(np.array(u))
    return np.array(inputs)


EXPECTED = run(
    CONTROLLER.initial_state, lambda z, y: CONTROLLER.predict(y, z), lambda z, y, u: CONTROLLER.advance(y, z, u)
)


def test_the_run_saturates_but_not_always():
    assert 0.1 < np.mean(np.abs(EXPECTED) == 6) < 0.9
    np.testing.assert_allclose(EXPECTED[RESTART], HELD)
    assert CONTROLLER.filter.handover is not None


@pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("g++")), reason="GCC is not installed")
def test_c(tmp_path):
    export(CONTROLLER, tmp_path / "drone.h")
    (tmp_path / "main.c").write_text("""#include "drone.h"
void init(drone_state *s) { drone_init(s); }
void init_from(drone_state *s, double *y, double *u) { drone_init_from(s, y, u); }
void step(drone_state *s, double *y) { drone_step(s, y, y); }
void advance(drone_state *s, double y[DRONE_OUTPUTS], double u[DRONE_INPUTS]) { drone_advance(s, y, u); }
""")
    subprocess.run(["g++", "-std=c++11", *FLAGS, "-fsyntax-only", "main.c"], cwd=tmp_path, check=True)
    subprocess.run(
        ["gcc", "-std=c99", *FLAGS, "-shared", "-fPIC", "main.c", "-o", "drone.so"], cwd=tmp_path, check=True
    )
    library = ctypes.CDLL(str(tmp_path / "drone.so"))

    def call(name, *arrays):
        getattr(library, name)(*(array.ctypes for array in arrays))
        return arrays[0]

    def init(*present):
        return call("init_from" if present else "init", np.empty(CONTROLLER.filter.size), *present)

    found = run(init, lambda z, y: (u := y.copy(), call("step", z, u)), lambda *arrays: call("advance", *arrays))
    np.testing.assert_allclose(found, EXPECTED, atol=1e-9)

    (tmp_path / "old.c").write_text('#include "drone.h"\nvoid f(double *x, double *u) { drone_step(x, u); }\n')
    assert subprocess.run(["gcc", "-fsyntax-only", "old.c"], cwd=tmp_path, capture_output=True).returncode


def test_python(tmp_path):
    export(CONTROLLER, tmp_path / "drone.py")
    module = runpy.run_path(str(tmp_path / "drone.py"))
    found = run(module["init"], lambda z, y: (module["step"](z, y), z), lambda z, y, u: module["advance"](z, y, u) or z)
    np.testing.assert_allclose(found, EXPECTED, atol=1e-9)
    with pytest.raises(ValueError, match="2 measurements"):
        module["step"](module["init"](), [1.0])


def test_arrays(tmp_path):
    export(CONTROLLER, tmp_path / "drone.npz")
    with np.load(tmp_path / "drone.npz") as stored:
        c = dict(stored)

    def init(*present):
        return c["start_y"] @ present[0] + c["start_u"] @ present[1] + c["start_offset"] if present else c["start"]

    def advance(z, y, u):
        side, command = 1 * (u >= c["u_max"]) - (u <= c["u_min"]), c["offset"] - c["K"] @ np.r_[y, z]
        spared = np.abs(side) * np.clip(command - u, -c["dead_zone"], c["dead_zone"])
        side = np.where(np.abs(command - u) > c["tolerance"], command - u, side)
        wait = max(c["timer"] @ z - c["pace"][0], (side * (c["push"] @ z) > 0).any())
        handover = c["spare"] @ spared + c["timer"] * wait - (1 - wait) ** 4 * c["release"] * z
        return c["F"] @ z + c["G"] @ y + c["H"] @ u + c["drift"] + handover

    def step(z, y):
        return (u := np.clip(c["offset"] - c["K"] @ np.r_[y, z], c["u_min"], c["u_max"])), advance(z, y, u)

    np.testing.assert_allclose(run(init, step, advance), EXPECTED, atol=1e-9)


def test_code_that_knows_of_the_linear_arrays_alone_removes_a_load(tmp_path):
    limit, bounds = {"q": 1, "upper": 5, "delta": 0.1}, [1, 9]
    problem = Problem(0.9, [[0.1, 0.1]], 1, [0.01, 1], 0.01, limit, integral={"x1": 1}, input_limit=bounds)
    export(solve(problem).controller, tmp_path / "heaters.npz")
    with np.load(tmp_path / "heaters.npz") as stored:
        c = dict(stored)
    y, z = np.zeros(1), c["start"]
    for _ in range(1000):
        u = np.clip(c["offset"] - c["K"] @ np.r_[y, z], c["u_min"], c["u_max"])
        y, z = 0.9 * y + 0.1 * u.sum() - 0.2, c["F"] @ z + c["G"] @ y + c["H"] @ u + c["drift"]
    assert (*y, u.sum()) == pytest.approx((0, 2), abs=1e-6)


def test_torch():
    module, y = LinearModule(LinearLaw.of(CONTROLLER), CONTROLLER.filter), torch.tensor(MEASUREMENTS[: MANUAL[0]])
    state = module.initial_state
    for measurement, expected in zip(y, EXPECTED, strict=False):
        u, state = module(measurement, state)
        np.testing.assert_allclose(u, expected, atol=1e-9)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_the_manuals_matlab_lines(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text("utf-8")
    start, step = (block.split("```")[0] for block in page.split("```matlab\n")[2:])
    export(CONTROLLER, tmp_path / "shower.mat")
    scipy.io.savemat(tmp_path / "run.mat", {"Y": MEASUREMENTS[RESTART:].T})
    script = f"load run.mat; y = Y(:, 1); u = [1; -2]; U = [];\n{start}"
    script += f"for y = Y\n{step}U(:, end + 1) = u;\nend\nsave -ascii -double u.txt U"
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True, check=True)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "u.txt").T, EXPECTED[RESTART:], atol=1e-9)
