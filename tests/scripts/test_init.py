"""`--init`: any learner starts from the controller of any run."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from random_plants import real_plant

from cclqr_gym import Controller, InputError, score, solve
from cclqr_gym.agents import GNPG, NPG, LinearDDPG, SysID
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.problem.windows import as_window


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_a_window_acts_as_the_filter_that_it_is_made_from(seed):
    problem = real_plant(seed, integral=None, sensor_noise=0.3)
    lqg, rest = Controller.from_design(problem), (problem.output_target, problem.operating_input)
    try:
        steps, K, offset = as_window(lqg, *rest, None)
    except InputError:
        assume(False)
    window = Controller.for_problem(problem, K, offset, PriorKnowledge(*rest, None).windowed(steps).window())
    found, exact = score(problem, window), score(problem, lqg)
    assert found.cost == pytest.approx(exact.cost, rel=1e-3) and found.risk == pytest.approx(exact.risk, abs=1e-3)


def test_a_delay_line_needs_just_its_length(scalar):
    late = scalar.replace(delay=3)
    assert as_window(Controller.from_design(late), np.zeros(1), np.zeros(1), None)[0] == 3


@pytest.mark.parametrize("algorithm", [NPG, GNPG, LinearDDPG, SysID])
def test_each_learner_begins_as_the_controller_does(algorithm, sensed):
    start = solve(sensed, delta=0.15, affine=True).controller
    env = gym.make("ChanceConstrainedLQR-v0", problem=sensed)
    found = score(sensed, algorithm("LinearPolicy", env, initial_gain=start, affine=True).controller)
    assert found.cost == pytest.approx(score(sensed, start).cost, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("npg", 2e5), ("sysid", 2e4), ("ddpg", 5e3)])
def test_a_short_run_keeps_a_solved_design(algo, steps, cclqr, uav):
    cclqr("solve", "--lam", 100, "--affine", "--out", "solved")
    arguments = "train", "--algo", algo, "--lam", 100, "--steps", steps, "--out", "run"
    status, _, errors = cclqr(*arguments, "--init", "solved")
    assert status == 0 and "this run is --affine" in errors
    found, start = (score(uav, Controller.load(name)).lagrangian(100) for name in ("run", "solved"))
    assert found < 1.005 * start  # no linear gain comes within 3 %
    assert "another --init" in cclqr(*arguments, "--affine", "--resume")[2]


@pytest.mark.slow
def test_a_kalman_filter_becomes_a_window_that_is_tested(cclqr, saved, sensed):
    problem = "--problem", saved(sensed), "--delta", "15%"
    cclqr("solve", *problem, "--out", "solved")
    cclqr("train", *problem, "--init", "solved", "--steps", "5e5", "--out", "run")
    results, found = json.loads(Path("run/results.json").read_text()), score(sensed, Controller.load("run"))
    assert results["history"] > 8 and found.cost < 1.03 * 137.20497
    assert results["verdict"]["risk"] == pytest.approx(found.risk, abs=0.005)


def test_where_no_window_will_do_it_is_refused(cclqr, saved, scalar, sensed):
    cclqr("solve", "--problem", saved(scalar.replace(A=0.9, integral={"x1": 0.1})), "--out", "integrating")
    status, _, errors = cclqr("train", "--problem", saved(scalar), "--init", "integrating")
    assert status == 2 and "has an integrator" in errors
    cclqr("solve", "--problem", saved(sensed), "--delta", "15%", "--out", "solved")
    status, _, errors = cclqr("train", "--problem", saved(sensed), "--init", "solved", "--history", 1)
    assert status == 2 and "but the history is 1" in errors
    assert "2 outputs" in cclqr("train", "--init", "solved")[2] and cclqr("train", "--init", "none")[0] == 2
    assert not Path("runs").exists()
