import json

import numpy as np
import pytest
import scipy

from cclqr_gym import Controller, InputError, InputWarning, load_problem

CONTENT = {
    "A": [[1, 0.1], [0, 1]],
    "B": [[0], [1]],
    "Q": [[0.001, 0], [0, 10]],
    "R": [[1]],
    "noise": {"covariance": [[2, 0], [0, 2]]},
    "constraints": [{"q": [1, 0], "epsilon": 2, "delta": 0.1}],
}
YAML = """
a: [[1, .1], [0, 1]]
B: [0, 1]
Q: [1e-3, 010]
R: 1
dt: ~
Noise: {Covariance: 2}
constraints:
  - {q: [1, 0], Epsilon: 2, delta: 10%}
"""
TOML = """# 20 °C
A = [[1, 0.1], [0, 1]]
B = [0, 1]
Q = [1e-3, 10]
R =\N{NO-BREAK SPACE}1
noise.covariance = 2
[[constraints]]
q = [1, 0]
upper = 2
delta = "10 %"
"""
FLAT = {key: np.array(CONTENT[key], dtype=float) for key in "ABQR"}
FLAT |= {"noise_covariance": 2.0, "q": [1.0, 0.0], "epsilon": 2.0, "delta": 0.1}


def same(path):
    return load_problem(path).replace(name="problem").to_dict() == load_problem(CONTENT).to_dict()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("suffix", "text"), [("yaml", YAML), ("TOML", TOML), ("json", json.dumps(CONTENT))])
def test_text_as_people_save_it(tmp_path, suffix, text, encoding):
    (path := tmp_path / f"p.{suffix}").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert same(path)


def test_matlab_and_numpy_files(tmp_path):
    np.savez(tmp_path / "flat.npz", **FLAT)
    scipy.io.savemat(tmp_path / "flat.mat", FLAT | {"A": scipy.sparse.csc_matrix(FLAT["A"])})
    scipy.io.savemat(tmp_path / "structs.mat", CONTENT)
    assert all(same(tmp_path / name) for name in ("flat.npz", "flat.mat", "structs.mat"))
    np.savez(tmp_path / "two.npz", **FLAT | {"q": np.eye(2), "epsilon": [2, 3]})
    assert [c.epsilon for c in load_problem(tmp_path / "two.npz").constraints] == [2, 3]


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "p.npz", **FLAT, name=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickles are never loaded"):
        load_problem(tmp_path / "p.npz")


def test_recorded_noise_in_a_file_beside_the_problem(tmp_path):
    (tmp_path / "w.csv").write_text("1,0\n3,4\n")
    (tmp_path / "p.json").write_text(json.dumps(CONTENT | {"noise": {"samples": "w.csv"}}))
    assert load_problem(tmp_path / "p.json").noise.w_mean.tolist() == [2, 2]


ALIASES = "k0: &k0 [1]\n" + "".join(f"k{i}: &k{i} [{', '.join([f'*k{i - 1}'] * 9)}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.yaml", YAML.replace("constraints", "constrains"), "did you mean 'constraints'"),
        ("p.yaml", YAML + "A: 1", "gives A twice"),
        ("p.yaml", YAML + "R: 2", "gives R twice"),
        ("p.yaml", YAML.replace("R: 1", "R: 0,5"), "R.*with a point"),
        ("p.yaml", YAML.replace("delta: 10%", "delta: 0,1"), "Line 9 has 0,1.*comma"),
        ("p.toml", TOML.replace("upper = 2", "upper = 2,5"), "Line 9 has 2,5.*comma"),
        ("p.toml", TOML.replace("1e-3", "0,001"), "Line 4 has 0,001.*comma"),
        ("p.toml", TOML.replace("1e-3", "0,5"), "Line 4 has 0,5.*comma"),
        ("p.toml", TOML.replace('"10 %"', "“10 %”"), "typographic"),
        ("p.yaml", YAML + "input_limit: {lower: 0, upper: .inf}", "never reached"),
        ("p.mat", "# Created by Octave", "-v7"),
        ("p.yaml", YAML + "format: 9", "upgrade"),
        ("p.json", '{"A": 1, "A": 2}', "gives A twice"),
        ("p.json", "[" * 100_000, "nests deeper"),
        ("p.yaml", "A: " + "[" * 100_000, "nest"),
        ("p.toml", "A = " + "[" * 100_000, "nests deeper"),
        ("p.yaml", ALIASES, "more than the limit"),
        ("p.toml", "A = ", "cannot read"),
        ("p.toml", "", "is empty"),
        ("p.yaml", "[1, 2]", "must hold keys"),
        ("p.mat", "nonsense", "cannot read"),
        ("p.npz", "nonsense", "cannot read"),
        ("p.txt", "", "must end in"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        load_problem(tmp_path / name)


def test_an_oversized_file_is_not_read(tmp_path):
    with (tmp_path / "p.json").open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(InputError, match="limit of 64 MB"):
        load_problem(tmp_path / "p.json")


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'uav-wind'"):
        load_problem("uav-wnd")


def test_a_controller_survives_its_file(tmp_path):
    Controller([[1 / 3, 2]], 5, input_limit={"lower": 0, "upper": 4}).save(tmp_path / "controller.json")
    u = Controller.load(tmp_path).predict([[0, 0], [0, 9], [1, 1]])[0]
    assert u.ravel().tolist() == [4, 0, 5 - (1 / 3 + 2)]


def test_yaml_merges_nulls_and_infinities(tmp_path):
    limits = "  - &base {q: [1, 0], epsilon: 2, lower: -.inf, delta: 0.1}\n  - {<<: *base, epsilon: .Inf, lower: -3}\n"
    (path := tmp_path / "p.yaml").write_text(YAML.split("  - ")[0] + limits + "target: Null\ninput_limit: .inf\n---\n")
    first, second = load_problem(path).to_dict()["constraints"]
    assert first == CONTENT["constraints"][0] and second == {"q": [1, 0], "lower": -3, "delta": 0.1}


def test_one_stray_byte_spoils_no_name_and_a_guessed_one_is_reported(tmp_path):
    (path := tmp_path / "p.toml").write_bytes('states = ["θ", "ω"]\n'.encode() + TOML.encode("cp1252"))
    assert load_problem(path).states == ("θ", "ω")
    path.write_bytes(('states = ["угол", "v"]\n' + TOML).encode("cp1251"))
    with pytest.warns(InputWarning, match="states is read as Windows-1252"):
        load_problem(path)
