import numpy as np
import pytest
import scipy

from cclqr_gym import Problem, score, solve
from cclqr_gym.core import riccati
from cclqr_gym.core.linalg import is_stable, spectral_radius

N, M = 24, 5


def plant(seed, radius):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(N, N))
    return radius * A / spectral_radius(A), rng.normal(size=(N, M)), rng


def by_scipy(A, B, Q, R, cross=None):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=cross)
    return np.linalg.solve(H := R + B.T @ P @ B, B.T @ P @ A + (0 if cross is None else cross.T)), H


@pytest.mark.parametrize("seed", range(6))
def test_doubling_alone_agrees_with_the_schur_method_in_any_units(seed, monkeypatch):
    monkeypatch.delattr(riccati, "_carefully")
    A, B, rng = plant(seed, 0.9 + 0.1 * seed)
    Q, R, cross = np.eye(N), np.diag(rng.uniform(1, 9, M)), 0.05 * rng.normal(size=(N, M))
    K, H = by_scipy(A, B, Q, R, cross)
    units = 10 ** rng.uniform(-2, 2, N)
    scaled = A * units[:, None] / units, B * units[:, None], Q / units**2, R, cross / units[:, None]
    for guess in None, 1.0001 * K / units, 0 * K, 100 * K:
        found = riccati.gain_and_curvature(*scaled, guess)
        np.testing.assert_allclose(found[0] * units, K, atol=1e-9)
        np.testing.assert_allclose(found[1], H, rtol=1e-7)


def test_an_unstable_mode_that_costs_nothing_is_still_stabilised():
    A, B, _ = plant(0, 1.2)
    K = riccati.lqr_gain(A, B, np.zeros((N, N)), np.eye(M))
    np.testing.assert_allclose(K, by_scipy(A, B, np.zeros((N, N)), np.eye(M))[0], atol=1e-9)
    assert spectral_radius(A - B @ K) < 1


def test_a_mode_that_no_input_reaches_is_refused():
    A, B, _ = plant(0, 0.9)
    A[0], B[0] = 1.1 * np.eye(N)[0], 0
    with pytest.raises(np.linalg.LinAlgError):
        riccati.lqr_gain(A, B, np.eye(N), np.eye(M))


@pytest.mark.parametrize("radius", [0, 0.5, 1 - 1e-4, 1 - 1e-9, 1 + 1e-9, 1.01, 1e200])
def test_stability_by_powers_is_that_by_eigenvalues(radius):
    assert is_stable(plant(1, radius)[0]) == (radius < 1)


def test_a_large_plant_takes_few_riccati_equations(monkeypatch):
    A, B, rng = plant(2, 1.02)
    q = rng.normal(size=N)
    best = by_scipy(A, B, np.eye(N) + np.outer(q, q), np.eye(M))[0]
    problem = Problem(A, B, 1, 1, 1, {"q": q, "epsilon": 8, "delta": 0.1})
    problem, solved, doubled = problem.with_delta(score(problem, best).risk), [], riccati._doubled
    monkeypatch.setattr(riccati, "_doubled", lambda *equation: solved.append(1) or doubled(*equation))
    np.testing.assert_allclose(solve(problem).controller.K, best, atol=1e-5)
    assert 1 <= len(solved) <= 5
