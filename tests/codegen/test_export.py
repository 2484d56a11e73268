import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy

from cclqr_gym import Controller
from cclqr_gym.codegen import export
from cclqr_gym.scripts.cli import main

HOSTILE = [
    'say "hi"',
    "it's\n#error broken",
    "*/ int broken; /*",
    "what??/",
    "ends in \\",
    "while",
    "Température °C 温度1",
    '"""; raise SystemExit #',
    "%s {0} \r\t\x1b7",
]
RNG = np.random.default_rng(0)
X = 3 * RNG.standard_normal((200, len(HOSTILE)))
K = RNG.standard_normal((2, len(HOSTILE))) / 3
LIMITED = Controller(
    K,
    [0.5, -1e-7],
    input_limit={"lower": [-1, 0], "upper": [2, 3]},
    states=HOSTILE,
    inputs=["class", "??)"],
    dt=0.1,
)
UNLIMITED = Controller(K[:1])
both = pytest.mark.parametrize("controller", [LIMITED, UNLIMITED], ids=["limited", "unlimited"])


def exported(controller, folder, name, *flags):
    controller.save(folder / "controller.json")
    assert main(["export", str(folder), "--out", str(folder / name), *flags]) == 0
    return folder / name


def compiled(folder, source, compiler="gcc", standard="c99"):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    (folder / "main.c").write_text(source)
    flags = [f"-std={standard}", "-Wall", "-Wextra", "-Werror", "-pedantic", "-O2"]
    subprocess.run([compiler, *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    return folder / "main"


def test_the_states_reach_both_limits_and_the_range_between():
    u = LIMITED.predict(X)[0]
    low, high = LIMITED.input_limit
    assert (u == low).any(0).all() and (u == high).any(0).all() and ((low < u) & (u < high)).any(0).all()


@both
@pytest.mark.parametrize("compiler, standard", [("gcc", "c99"), ("g++", "c++11")])
def test_c_agrees_with_predict_and_keeps_the_names(controller, compiler, standard, tmp_path):
    exported(controller, tmp_path, "plant.h")
    source = r"""
        #include <stdio.h>
        #include "plant.h"
        #include "plant.h"
        int main(void) {
            const char *states[] = PLANT_STATE_NAMES, *inputs[] = PLANT_INPUT_NAMES;
            double x[PLANT_STATES], u[PLANT_INPUTS];
            for (int i = 0; i < PLANT_STATES; i++) fprintf(stderr, "%s|", states[i]);
            for (int i = 0; i < PLANT_INPUTS; i++) fprintf(stderr, "%s|", inputs[i]);
            while (fread(x, sizeof x, 1, stdin) == 1) {
                plant_step(x, u);
                fwrite(u, sizeof u, 1, stdout);
            }
            return 0;
        }
    """
    program = compiled(tmp_path, source, compiler, standard)
    done = subprocess.run([program], input=X.tobytes(), capture_output=True, check=True)
    u = np.frombuffer(done.stdout).reshape(len(X), -1)
    np.testing.assert_allclose(u, controller.predict(X)[0], rtol=0, atol=1e-13)
    assert done.stderr.decode().split("|")[:-1] == [*controller.states, *controller.inputs]


def test_headers_with_awkward_file_names_compile_together(tmp_path):
    names = ["2 zones", "int", "温度", "压力", "a-b.c"]
    for name in names:
        exported(LIMITED, tmp_path, f"{name}.h")
    calls = "controller_2_zones_step(x, x); int_step(x, x); a_b_c_step(x, x);"
    calls += "u6e29_u5ea6_step(x, x); u538b_u529b_step(x, x);"
    includes = "".join(f'#include "{name}.h"\n' for name in names)
    compiled(tmp_path, f"{includes}int main(void) {{ double x[INT_STATES] = {{0}}; {calls} return 0; }}\n")


@both
def test_python_agrees_with_predict_and_keeps_the_names(controller, tmp_path):
    path = exported(controller, tmp_path, "law.py")
    module = runpy.run_path(str(path))
    np.testing.assert_allclose([module["step"](x) for x in X.tolist()], controller.predict(X)[0], atol=1e-13)
    assert (*module["STATES"], *module["INPUTS"]) == (*controller.states, *controller.inputs)
    assert np.isnan(module["step"]([np.nan] * len(HOSTILE))).all()
    with pytest.raises(ValueError, match="takes 9 states"):
        module["step"]([1.0])
    subprocess.run([sys.executable, "-I", "-S", path], check=True)


@both
def test_arrays_hold_the_whole_law(controller, tmp_path):
    mat = scipy.io.loadmat(exported(controller, tmp_path, "law.MAT"))
    u = np.clip(mat["offset"] - mat["K"] @ X.T, mat["u_min"], mat["u_max"]).T
    np.testing.assert_allclose(u, controller.predict(X)[0], atol=1e-13)
    assert tuple(cell.item() for cell in mat["states"].ravel()) == controller.states
    with np.load(exported(controller, tmp_path, "law.bin", "--format", "npz"), allow_pickle=False) as npz:
        u = np.clip(npz["offset"] - X @ npz["K"].T, npz["u_min"], npz["u_max"])
        np.testing.assert_allclose(u, controller.predict(X)[0], atol=1e-13)
        assert tuple(npz["states"]) == controller.states
        assert npz.get("dt") == controller.dt


@pytest.mark.parametrize("suffix", [".h", ".py", ".mat", ".npz"])
def test_half_a_surrogate_pair_is_written(suffix, tmp_path):
    assert exported(Controller(1.0, states=["a\ud800"]), tmp_path, "law" + suffix).stat().st_size


def test_a_file_is_replaced_only_when_asked(tmp_path, capsys):
    path = exported(LIMITED, tmp_path, "law.h")
    path.write_text("mine")
    command = ["export", str(tmp_path / "controller.json"), "--out", str(path)]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err and path.read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0
    assert "law_step" in path.read_text()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([".", "--out", "law.txt"], "--format"),
        ([".", "--out", "."], "is a folder"),
        (["missing", "--out", "law.h"], "does not exist"),
        ([".", "--out", "controller.json", "--format", "c", "--overwrite"], "controller itself"),
    ],
)
def test_bad_requests_name_their_cause(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    LIMITED.save("controller.json")
    assert main(["export", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_commands_do_not_load_torch():
    code = "import sys, cclqr_gym.scripts.fit, cclqr_gym.scripts.export; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_two_controllers_of_one_name_cannot_be_mixed_up(tmp_path):
    for folder, gain in (("a", 1), ("b", 2)):
        export(Controller(gain), tmp_path / folder / "controller.h")
    main = "int main(void) { double x[1] = {0}; controller_step(x, x); return 0; }\n"
    compiled(tmp_path, '#include "a/controller.h"\n' * 2 + main)
    with pytest.raises(subprocess.CalledProcessError):
        compiled(tmp_path, '#include "a/controller.h"\n#include "b/controller.h"\n' + main)


def test_the_period_comes_with_its_unit(tmp_path):
    for suffix in ("h", "py", "npz"):
        export(Controller(1, dt=0.5, time_unit="days"), tmp_path / f"c.{suffix}")
    assert '#define C_DT_UNIT "days"' in (tmp_path / "c.h").read_text()
    assert runpy.run_path(str(tmp_path / "c.py"))["DT_UNIT"] == "days"
    with np.load(tmp_path / "c.npz") as arrays:
        assert arrays["dt_unit"] == "days"


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_the_manuals_matlab_lines(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text("utf-8")
    lines = page.split("```matlab\n")[1].split("```")[0]
    export(Controller(1, input_limit=2), tmp_path / "buck.mat")
    script = f"for x = [-5 1 5 NaN]\n{lines}disp(u)\nend"
    done = subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["2", "-1", "-2", "NaN"]
