"""The semidefinite program, held against the Riccati search and against known optima."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from random_plants import hard_plant
from scipy.stats import norm

from cclqr_gym import InfeasibleError, InputError, Problem, load_problem, score, solve
from cclqr_gym.baselines import sdp
from cclqr_gym.baselines.sdp import solve_sdp
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.exact.search.ceilings import ceiling

SHARED = Path(__file__).resolve().parents[3] / "shared"


def plant_s(delta, **limits):
    return Problem(1, 1, 1, 1, 1, {"q": 1, "delta": delta} | (limits or {"epsilon": 2}))


def assert_matches_riccati(problem):
    found, expected = solve_sdp(problem), solve(problem)
    assert (found.score.risk <= problem.deltas).all()
    assert found.score.cost == pytest.approx(expected.score.cost, rel=1e-5)
    assert found.lam == pytest.approx(expected.lam, rel=5e-3, abs=0)
    return found


@pytest.mark.parametrize(
    ("delta", "cost"),
    [
        (0.15, 84.71901),
        (0.135, 85.13302),
        (0.125, 85.52224),
        (0.1, 86.93395),
        (0.05, 92.72686),
        (0.01, 111.32131),
    ],
)
def test_uav(delta, cost):
    problem = load_problem("uav").with_delta(delta)
    found = assert_matches_riccati(problem)
    assert found.score.cost == pytest.approx(cost, abs=2e-5)
    np.testing.assert_allclose(found.controller.K, solve(problem).controller.K, atol=2e-3)


def test_scalar_plant():
    found = assert_matches_riccati(plant_s(0.025))
    assert (found.controller.K.item(), found.score.cost) == pytest.approx((0.800914, 1.709208), abs=2e-6)


@pytest.mark.parametrize("delta", [0.05, 0.5, 0.99])
def test_slack_constraint_gives_lqr(delta):
    found = solve_sdp(plant_s(delta))
    assert found.controller.K.item() == pytest.approx(0.618034, abs=1e-6)
    assert found.lam.tolist() == [0]


def test_delta_over_a_half_bounds_nothing_beside_a_binding_constraint():
    loose = {"q": 1, "epsilon": 0.1, "delta": 0.99}
    found = assert_matches_riccati(Problem(1, 1, 1, 1, 1, [loose, {"q": 1, "epsilon": 2, "delta": 0.025}]))
    assert found.controller.K.item() == pytest.approx(0.800914, abs=2e-6)


def test_out_of_reach_gives_the_least_risk():
    with pytest.raises(InfeasibleError, match=r"least reachable risk is 2\.275 %.*--affine"):
        solve_sdp(plant_s(0.01))


def test_duality_gap():
    limit = {"q": [0, 1], "epsilon": 0.3, "delta": 0.1}
    found = assert_matches_riccati(Problem([[0, 0], [1, 0]], [[0], [1]], 0.001, 1, [1, 1e-4], limit))
    np.testing.assert_allclose(found.controller.K, [[0.766122, 0]], atol=1e-4)
    assert found.score.cost == pytest.approx(0.587998, abs=1e-6)


@pytest.mark.parametrize(
    ("lower", "upper", "delta"),
    [(-np.inf, 2, 0.1), (-3, np.inf, 1e-9), (-2, 2, 0.1), (-1, 3, 0.7), (-1e-6, 1e6, 0.3), (-40, 1, 0.01)],
)
def test_a_ceiling_spends_exactly_delta(lower, upper, delta):
    law = norm(scale=ceiling(lower, upper, delta)[0])
    assert law.cdf(lower) + law.sf(upper) == pytest.approx(delta, rel=1e-9, abs=0)


def test_set_point():
    problem = plant_s(0.025, lower=98).replace(target=100, operating_input=7)
    controller = assert_matches_riccati(problem).controller
    assert controller.K.item() == pytest.approx(0.800914, abs=2e-6)
    assert controller.predict([100.0])[0] == pytest.approx([7])


def test_states_that_the_noise_does_not_reach():
    # Only an input moves the second state, which is unstable, and nothing moves the third.
    limit = {"q": [1, 1, 1], "epsilon": 1.5, "delta": 0.1}
    for q in ([1, 1, 1], [1, 0, 0]):
        problem = Problem(np.diag([1, 1.2, 0.5]), np.eye(3, 2), 1, 10, [1, 0, 0], limit | {"q": q})
        assert assert_matches_riccati(problem).lam[0] > 0


def test_other_units_give_the_same_controller():
    uav = load_problem("uav")
    x, u = np.array([1e6, 1e-3, 1.0, 1e-7]), np.array([1e-5, 1e4])
    limit = {"q": uav.constraints[0].q / x, "epsilon": 5, "delta": 0.1}
    noise = uav.noise.w_covariance * np.outer(x, x)
    A, B = x[:, None] * uav.A / x, x[:, None] * uav.B / u
    found = solve_sdp(Problem(A, B, 1e9 * uav.Q / np.outer(x, x), 1e9 / u**2, noise, limit))
    expected = solve_sdp(uav)
    np.testing.assert_allclose(found.controller.K * x / u[:, None], expected.controller.K, atol=2e-3)
    assert found.score.cost == pytest.approx(1e9 * expected.score.cost, rel=1e-7)


def random_problem(seed):
    """A plant, mostly with singular noise, and limits of every kind that some gain meets but LQR does not."""
    rng = np.random.default_rng(seed)
    while True:
        n, m = rng.integers(2, 6), rng.integers(1, 3)
        A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
        A *= rng.uniform(0.5, 1.3) / spectral_radius(A)
        noise = rng.normal(size=(n, rng.integers(1, n + 1)))
        problem = Problem(A, B, 1, 1, noise @ noise.T, {"q": np.ones(n), "epsilon": 1, "delta": 0.1})
        loop = closed_loop(problem, lqr_gain(A, B, np.diag(10 ** rng.uniform(-2, 2, n)), np.eye(m)))
        limits = []
        for i in range(rng.integers(1, 4)):
            # Two limits on a single input would be one constraint twice, with no unique multipliers.
            key, covariance = ("r", loop.U) if i == 0 and rng.random() < 0.5 else ("q", loop.S)
            weights = rng.normal(size=len(covariance))
            std = np.sqrt(weights @ covariance @ weights)
            sides = [
                {"epsilon": 1.3 * std},
                {"lower": -1.3 * std},
                {"lower": -1.5 * std, "epsilon": 1.9 * std},
            ]
            limits.append({key: weights, "delta": 0.1} | sides[rng.integers(3)])
        problem = problem.replace(constraints=limits)
        if score(problem, problem.lqr_gain).risk.max() > 0.105:
            return problem


@pytest.mark.parametrize("seed", range(30))
def test_random_plants(seed):
    assert assert_matches_riccati(random_problem(seed)).lam.max() > 0


@pytest.mark.parametrize("name", ["uav", "laplacian", "wind-turbine"])
def test_the_form_for_large_plants(name, monkeypatch):
    monkeypatch.setattr(sdp, "LARGE", 0)
    assert_matches_riccati(load_problem(name))


@pytest.mark.parametrize("name", ["stiff drive", "slow tanks"])
def test_hard_plants(name):
    problem, cost = hard_plant(name)
    assert assert_matches_riccati(problem).score.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the published plants are not in ../shared")
@pytest.mark.parametrize(
    "name", ["building", "cartpole", "compleib_bdt1", "compleib_he1", "darex14", "dcdc", "dean_laplacian"]
)
def test_published_plants(name):
    found = assert_matches_riccati(load_problem(SHARED / "plants" / f"{name}.json"))
    expected = json.loads((SHARED / "plants-expected.json").read_text())[name]
    assert found.score.cost == pytest.approx(expected["cost"], rel=1e-5)


@pytest.mark.parametrize(
    "answer",
    [None, (3.0, 1.709208), (0.7, 1.637363), (0.9, 1.709208)],
    ids=["none", "unstable", "too risky", "costlier than claimed"],
)
def test_a_wrong_answer_is_never_returned(answer, monkeypatch):
    result = answer and (np.array([[answer[0]]]), answer[1], np.ones(1))
    monkeypatch.setattr(sdp, "_program", lambda *_: result)
    with pytest.raises(InputError, match=r"SDP solver failed.*--method riccati"):
        solve_sdp(plant_s(0.025))


def test_says_what_it_cannot_do():
    problem = plant_s(0.025)
    with pytest.raises(InputError, match=r"cannot design an offset.*--method riccati"):
        solve_sdp(problem, affine=True)
    with pytest.raises(InputError, match=r"cannot handle noise with a mean.*--method riccati"):
        solve_sdp(problem.replace(noise={"covariance": 1, "mean": 0.1}))
    with pytest.raises(InputError, match="not linear"):
        solve_sdp(problem.replace(constraints={"quadratic": 1, "epsilon": 4, "delta": 0.1}))
    with pytest.raises(InputError, match=r"too large.*--method riccati"):
        solve_sdp(Problem(np.eye(65), np.eye(65), 1, 1, 1, {"q": np.eye(65)[0], "epsilon": 2, "delta": 0.025}))


def test_does_not_load_torch():
    code = "import sys, cclqr_gym.baselines.sdp; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
