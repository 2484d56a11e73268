"""Workspaces as MATLAB saves them."""

import io
import struct

import numpy as np
import pytest
import scipy

from cclqr_gym import InputError, InputWarning, load_problem

PLANT = {"A": np.array([[1, 0.1], [0, 1]]), "B": np.array([[0.0], [1]]), "Q": np.eye(2), "R": 1.0, "noise": 2.0}
FLAT = PLANT | {"q": [1.0, 0], "epsilon": 2.0, "delta": 0.1}
CLEAN = load_problem(PLANT | {"constraints": {"q": [1, 0], "epsilon": 2, "delta": 0.1}})


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def variable(name, value):
    scipy.io.savemat(file := io.BytesIO(), {name: value})
    return file.getvalue()[128:]


def an_object(name, kind):
    """A variable of MATLAB's class 17, which is how it saves an instance of a class. SciPy cannot write one."""
    flags, texts = element(6, struct.pack("<II", 17, 0)), (element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, flags + b"".join(texts) + variable("x", np.arange(6, dtype=np.uint32)))


@pytest.fixture
def load(tmp_path):
    def load(variables, *objects, **options):
        scipy.io.savemat(path := tmp_path / "problem.mat", variables, **options)
        path.write_bytes(path.read_bytes() + b"".join(an_object(*each) for each in objects))
        return load_problem(path)

    return load


def test_a_workspace_gives_its_problem_and_lists_the_rest(load):
    rest = {"C": np.eye(2), "D": np.zeros((2, 1)), "r": 5.0, "a": 3.0, "N": 100.0, "dt2": 1.0, "data": np.ones(9)}
    with pytest.warns(InputWarning, match="used A, B.*Ts; skipped C, D, r, a, N, dt2, data, sys, note.*as discrete"):
        problem = load(FLAT | rest | {"Ts": 0.1}, ("sys", "ss"), ("note", "string"), do_compression=True)
    assert problem.to_dict() == CLEAN.replace(dt=0.1).to_dict()


@pytest.mark.filterwarnings("ignore::cclqr_gym.InputWarning")
@pytest.mark.parametrize(
    "variables",
    [
        FLAT | {"Ts": -1.0},
        FLAT | {"target": np.zeros((0, 0)), "lower": -np.inf},
        FLAT | {"epsilon_old": 3.0, "log": np.zeros(5_000_001, np.uint8)},
        {"plant": FLAT, "t": 1.0},
        FLAT | {"power": 1.0, "stats": 2.0, "input": 3.0, "format": "long"},
        FLAT | {"epsilon": 9.0, "constraints": {"q": [1.0, 0], "upper": 2.0, "delta": 0.1}},
        {key.lower(): value for key, value in PLANT.items()}
        | {"constraints": {"q": [1.0, 0], "upper": 2.0, "delta": 0.1}},
    ],
    ids=range(7),
)
def test_forms_of_the_same_problem(load, variables):
    assert load(variables).to_dict() == CLEAN.to_dict()


def test_version_4(load):
    assert load(FLAT, format="4").to_dict() == CLEAN.to_dict()


def test_unset_fields_of_a_struct_array_are_absent(load):
    empty, fields = np.zeros((0, 0)), [(key, object) for key in ("q", "r", "epsilon", "lower", "delta")]
    constraints = np.array([(np.array([1.0, 0]), empty, 2.0, empty, 0.1), (empty, 1.0, empty, -3.0, 0.2)], fields)
    found = load(PLANT | {"constraints": constraints}).to_dict()["constraints"]
    assert found == [{"q": [1, 0], "epsilon": 2, "delta": 0.1}, {"r": [1], "lower": -3, "delta": 0.2}]


def test_covariances_may_be_stacked_along_the_last_axis(load):
    covariances = [np.diag([1.0, 2]), np.array([[3, 0.5], [0.5, 4]])]
    noise = {"weights": [0.5, 0.5], "means": np.zeros((2, 2)), "covariances": np.dstack(covariances)}
    np.testing.assert_array_equal(load(FLAT | {"noise": noise}).noise.covariances, covariances)


@pytest.mark.filterwarnings("ignore::cclqr_gym.InputWarning")
@pytest.mark.parametrize(
    ("variables", "objects", "message"),
    [
        ({"Q": 1.0}, [("title", "string"), ("G", "ss")], r"G is a MATLAB ss object.*ssdata\(G\)"),
        (FLAT, [("states", "string")], r"string object.*cellstr\(states\)"),
        ({k.replace("epsilon", "epsilom"): v for k, v in FLAT.items()} | {"lower": -9.0}, [], "did you mean 'epsilon'"),
        (FLAT | {"traget": [1.0, 0]}, [], "did you mean 'target'"),
        (FLAT | {"Ts": 0.0}, [], "continuous"),
        (FLAT | {"Ts": 0.1, "dt": 0.2}, [], "keep one"),
        ({k.replace("R", "r"): v for k, v in FLAT.items()} | {"t": 1.0}, [], "lacks R"),
    ],
    ids=range(7),
)
def test_refusals(load, variables, objects, message):
    with pytest.raises(InputError, match=message):
        load(variables, *objects)
