"""Every size has a limit, which is stated before anything of that size squared is made."""

import json

import numpy as np
import pytest

from cclqr_gym import Controller, InputError, Problem, load_problem, solve
from cclqr_gym.core.storage import write_json
from cclqr_gym.noise import Gaussian, Recorded, Uniform
from cclqr_gym.problem.files import parsers
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.tables.logs import read_log

PLANT = {"A": 0.5, "B": 1, "Q": 1, "R": 1, "noise": 1, "constraints": {"q": 1, "upper": 2, "delta": 0.1}}
MANY = 200_000  # whose square fits in no memory
ONES = np.ones(MANY)
TOO_LARGE = {
    "inputs": {"B": ONES[None]},
    "sensors": {"C": ONES[:, None]},
    "named sensors": {"outputs": ["x1"] * MANY},
    "columns of the noise's matrix": {"noise": {"covariance": 1, "matrix": ONES[None]}},
    "the same, for a file of samples": {"noise": {"samples": "w.csv", "matrix": ONES[None]}},
    "columns of samples": {"noise": {"samples": np.ones((2, MANY))}},
    "components": {"noise": {"weights": ONES / MANY, "means": ONES, "covariances": ONES}},
    "columns of means": {"noise": {"weights": 1, "means": ONES[None], "covariances": [1]}},
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_a_problem(what):
    with pytest.raises(InputError, match="has 200,000 .*the limit is 1,000"):
        load_problem(PLANT | TOO_LARGE[what])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Gaussian(ONES),
        lambda: Gaussian(1, matrix=ONES[:, None]),
        lambda: Uniform(0, ONES),
        lambda: Recorded(np.ones((2, MANY))),
        lambda: load_task({"states": list(map(str, range(MANY))), "inputs": "u", "Q": 1, "R": 1, "constraints": []}),
    ],
)
def test_a_law_or_a_task(make):
    with pytest.raises(InputError, match="has 200,000 .*the limit is 1,000"):
        make()


def test_a_mixture_whose_covariances_are_each_one_number():
    noise = {"weights": np.full(1000, 0.001), "means": np.zeros((1000, 1000)), "covariances": np.ones(1000)}
    with pytest.raises(InputError, match="the limit is 5,000,000"):
        load_problem(PLANT | {"noise": noise})


@pytest.mark.parametrize("shape", [(1, 1001), (1001, 1)])
def test_a_controller(tmp_path, shape):
    write_json(tmp_path / "controller.json", {"format": 1, "K": np.ones(shape), "offset": 0})
    with pytest.raises(InputError, match="has 1,001 .*the limit is 1,000"):
        Controller.load(tmp_path)


@pytest.mark.parametrize("separator", ",;\t ")
def test_a_log(tmp_path, separator):
    (tmp_path / "log.csv").write_text(f"{separator.join('1' * MANY)}\n" * 3)
    with pytest.raises(InputError, match="line 1 has more than the limit of 16,384 columns"):
        read_log(tmp_path / "log.csv", ["y", "u"])


def test_perfect_sensors_are_not_added_to_those_that_nothing_names():
    limit = {"output": "y2", "upper": 2, "delta": 0.1}
    problem = Problem(np.eye(2) / 2, [1, 0], 1, 1, 1, limit, C=[[1, 0], [1, 1], [2, 0]], sensor_noise=1)
    perfect, plain = (
        problem.fully_measured(),
        Problem(problem.A, problem.B, 1, 1, 1, limit | {"output": None, "q": [1, 1]}),
    )
    assert len(perfect.outputs) == 3 and solve(perfect).score.cost == pytest.approx(solve(plain).score.cost)


def test_a_stored_problem_may_be_larger_whatever_it_is_called(tmp_path, monkeypatch):
    content = load_problem(PLANT | {"noise": {"samples": np.arange(200)}}).to_dict()
    write_json(tmp_path / "renamed.json", content)
    (tmp_path / "problem.json").write_text(json.dumps(content, indent=2))
    monkeypatch.setattr(parsers, "MAX_VALUES", 100)
    assert len(load_problem(tmp_path / "renamed.json").noise.samples) == 200
    with pytest.raises(InputError, match="more than the limit"):
        load_problem(tmp_path / "problem.json")
