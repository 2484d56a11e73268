import copy

import control
import numpy as np
import pytest
import scipy

from cclqr_gym import InputError, Problem, load_problem, solve
from cclqr_gym.constraints import FunctionConstraint, QuadraticConstraint, StateConstraint
from cclqr_gym.noise import Gaussian, Mixture, Recorded, StudentT, Uniform
from cclqr_gym.problem.files.loading import BUILT_IN

LIMIT = {"q": [1, 0], "epsilon": 2, "delta": 0.1}
PLANT = {"A": [[1, 0.1], [0, 1]], "B": [0, 1], "Q": 1, "R": 1, "noise": 1, "constraints": [LIMIT]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": [1, -1]}, "Q must be positive semidefinite.*-1"),
        ({"Q": [1e6, -1e-3]}, "Q must be positive semidefinite"),
        ({"R": -1}, "R must be positive definite"),
        ({"R": 0}, "R must be positive definite"),
        ({"Q": [[1, 2], [0, 1]]}, "Q must be symmetric"),
        ({"A": [[1, np.nan], [0, 1]]}, "A must be finite.*NaN"),
        ({"A": [[1, 0], [0]]}, "A has rows of different lengths"),
        ({"B": [[1], [2], [3]]}, "B must be 2 x any, but found 3 x 1"),
        ({"B": [0, "one"]}, "B must be a number.*'one'"),
        ({"A": [[2, 0], [0, 0.5]]}, "not stabilisable.*eigenvalue 2 .mostly x1"),
        ({"Q": 0}, "Q gives no weight"),
        ({"initial_gain": [-1, -1]}, "initial_gain does not stabilise"),
        ({"noise": {"covariance": [1, -1]}}, "noise.covariance must be positive"),
        ({"noise": Gaussian(1)}, "noise has 1 entries but the plant has 2"),
        ({"noise": {"covariance": 1, "dof": 2}}, "dof must exceed 2"),
        ({"constraints": [LIMIT | {"delta": 10}]}, "constraint 1: delta.*0.1 or 10%"),
        ({"constraints": [LIMIT | {"lower": 3}]}, "lower .3. must be below"),
        ({"constraints": [LIMIT | {"q": [1, 2, 3]}]}, "q must be a list of 2"),
        ({"constraints": [{"q": [1, 0], "epsilom": 2, "delta": 0.1}]}, "did you mean 'epsilon'"),
        ({"constraints": []}, "constraints must list"),
        ({"continuous": True}, "needs dt"),
        ({"target": [1, 1]}, "give operating_input"),
        ({"input_limit": [0, 8]}, "lower and upper"),
        ({"states": ["a", "a"]}, "distinct"),
    ],
)
def test_bad_problems_name_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        Problem(**PLANT | change)


def test_a_weight_indefinite_by_round_off_is_accepted():
    assert Problem(**PLANT | {"Q": [[1, 1], [1, 1 - 1e-13]]}).n == 2


def test_a_problem_is_immutable_even_when_copied():
    A = np.array(PLANT["A"])
    problem = Problem(**PLANT | {"A": A})
    A[0, 0] = 7
    assert problem.A[0, 0] == 1
    for each in (problem, copy.deepcopy(problem)):
        with pytest.raises(AttributeError):
            each.A = A
        with pytest.raises(ValueError, match="read-only"):
            each.A[0, 0] = 2


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_problems_bind_and_survive_a_round_trip(name):
    problem = load_problem(name)
    assert load_problem(problem.to_dict()).to_dict() == problem.to_dict()
    assert solve(problem).lam.max() > 0


@pytest.mark.parametrize("rate", [0.5, 2000.0])
def test_sampling_matches_the_ornstein_uhlenbeck_process(rate):
    problem = Problem(-rate, 3, 1, 1, {"covariance": 2, "mean": 1}, LIMIT | {"q": 1}, continuous=True, dt=1)
    held = (1 - np.exp(-rate)) / rate
    found = problem.A.item(), problem.B.item(), problem.noise.w_covariance.item(), problem.noise.w_mean.item()
    assert found == pytest.approx((np.exp(-rate), 3 * held, (1 - np.exp(-2 * rate)) / rate, held))


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_objects(make):
    system = make([[0, 1], [0, 0]], [[0], [1]], np.eye(2), np.zeros((2, 1)))
    problem = Problem.from_system(system, Q=1, R=1, noise=1, constraints=LIMIT, dt=0.5)
    np.testing.assert_allclose(problem.B, [[0.125], [0.5]])
    sampled = system.sample(0.5) if make is control.ss else system.to_discrete(0.5)
    again = Problem.from_system(sampled, Q=1, R=1, noise=1, constraints=LIMIT)
    np.testing.assert_allclose(again.A, problem.A, atol=1e-12)
    assert again.dt == 0.5
    for wrong, message in (({"continuous": True}, "is discrete"), ({"dt": 0.25}, "sampled every 0.5")):
        with pytest.raises(InputError, match=message):
            Problem.from_system(sampled, Q=1, R=1, noise=1, constraints=LIMIT, **wrong)


def test_a_system_that_may_be_continuous_or_discrete():
    system = control.ss(-0.5 * np.eye(2), [[1], [1]], np.eye(2), 0, dt=None)
    rest = {"Q": 1, "R": 1, "noise": 1, "constraints": LIMIT, "dt": 2}
    with pytest.raises(InputError, match="continuous=True.*continuous=False"):
        Problem.from_system(system, **rest)
    assert Problem.from_system(system, continuous=False, **rest).A[0, 0] == -0.5
    assert Problem.from_system(system, continuous=True, **rest).A[0, 0] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("noise", "mean", "covariance"),
    [
        (Gaussian([[4, 2], [2, 1]], mean=[1, -1]), [1, -1], [[4, 2], [2, 1]]),
        (StudentT([2, 1], 9, mean=3), [3, 3], np.diag([2, 1])),
        (Uniform([0, -3], [6, 3]), [3, 0], 3 * np.eye(2)),
        (Mixture([0.8, 0.2], [30, 80], [30, 60], matrix=[1, 0]), [40, 0], np.diag([436, 0])),
        (Recorded([[0, 0], [2, 4]]), [1, 2], [[1, 2], [2, 4]]),
    ],
)
def test_noise_has_its_stated_moments(noise, mean, covariance):
    w = noise.sample(np.random.default_rng(0), 400_000)
    np.testing.assert_allclose(noise.w_mean, mean, atol=1e-12)
    np.testing.assert_allclose(noise.w_covariance, covariance, atol=1e-12)
    np.testing.assert_allclose(w.mean(axis=1), mean, rtol=0.01, atol=0.01)
    np.testing.assert_allclose(np.cov(w), covariance, rtol=0.02, atol=0.02)


def test_every_kind_of_constraint_marks_the_same_states():
    x = np.array([[-3.0, -2.0, 0.0, 1.9, 2.0], [9, 9, 9, 9, 9]])
    for constraint in (
        StateConstraint([1, 0], 2, lower=-2),
        QuadraticConstraint([1, 0], 4),
        FunctionConstraint(lambda x: abs(float(x[0])), 2),
        FunctionConstraint(lambda x: np.abs(x[0]), 2, vectorized=True),
    ):
        assert constraint.violated(x, None).tolist() == [True, True, False, False, True]
        assert constraint.violated(x[:, 0], None)
