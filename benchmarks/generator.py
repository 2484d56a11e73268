"""Random plants of 2 to 12 states that are hard to learn on, each with a limit that binds."""

from collections.abc import Iterator

import numpy as np
import scipy

from cclqr_gym import InputError, Problem
from cclqr_gym.core.linalg import lyapunov, spectral_radius
from cclqr_gym.core.riccati import lqr_gain

SEEDS = range(4000, 4050)  # none was used while the learners were developed
KINDS = ("plain", "unstable", "slow", "finely sampled", "badly scaled")
SLOWEST = 2000  # steps in LQR's time constant; a run would span too few of a longer one


def generated_plant(seed: int) -> Problem:
    """Its kind is the seed's remainder. LQR's risk is 15 %, and delta lies part of the way to the least risk."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    while True:
        try:
            if (problem := _candidate(rng, kind)) is not None:
                return problem.replace(name=f"{kind} {seed}")
        except (InputError, np.linalg.LinAlgError):
            pass


def _candidate(rng: np.random.Generator, kind: str) -> Problem | None:
    n = rng.integers(2, 13)
    m, sources = rng.integers(1, min(n, 3) + 1), rng.choice([1, rng.integers(1, n + 1), n, n])
    A, B, E = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m)), rng.normal(size=(n, sources))
    Q, R = np.diag(10 ** rng.uniform(-1, 1, n)), np.diag(10 ** rng.uniform(-1, 1, m))
    if kind == "finely sampled":
        dt = 10 ** rng.uniform(-2.3, -1.3)
        step = scipy.linalg.expm(dt * np.block([[A - rng.uniform(0, 1) * np.eye(n), B], [np.zeros((m, n + m))]]))
        A, B, E = step[:n, :n], step[:n, n:], np.sqrt(dt) * E
    elif kind == "slow":
        turn, poles = np.linalg.qr(A)[0], 1 - 10 ** rng.uniform(-3, -0.3, n)
        A, B = turn * poles @ turn.T, B * 10 ** rng.uniform(-2, -1)
    else:
        A *= rng.uniform(*((1.05, 1.4) if kind == "unstable" else (0.6, 1.02))) / spectral_radius(A)
    q = rng.normal(size=n) if rng.random() < 0.5 else np.eye(n)[rng.integers(n)]
    if kind == "badly scaled":  # in its units, and in what the noise and the cost make of each state
        size, unit = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-2, 2, m)
        E, Q = E * 10 ** rng.uniform(-2, 0, (n, 1)), Q * 10 ** rng.uniform(-2, 0, n)
        A, B, E, q = size[:, None] * A / size, size[:, None] * B / unit, size[:, None] * E, q / size
        Q, R = Q / size**2, R / unit**2

    def std(weight: float) -> float:
        return np.sqrt(q @ lyapunov(A - B @ lqr_gain(A, B, Q + weight * np.outer(q, q), R), E @ E.T) @ q)

    K = lqr_gain(A, B, Q, R)
    cost = np.trace((Q + K.T @ R @ K) @ lyapunov(A - B @ K, E @ E.T))
    epsilon = -scipy.special.ndtri(0.15) * std(0)
    least = scipy.special.ndtr(-epsilon / std(100 * cost / std(0) ** 2))
    if least > 0.13 or spectral_radius(A - B @ K) > 1 - 1 / SLOWEST:
        return None
    delta = round(least + rng.uniform(0.3, 0.7) * (0.15 - least), 3)
    return Problem(A, B, Q, R, {"covariance": 1, "matrix": E}, {"q": q, "epsilon": epsilon, "delta": delta})


def measure() -> Iterator[tuple[str, str, str, str]]:
    """NPG with its defaults on each of the plants."""
    from plants import row

    return (row(generated_plant(seed)) for seed in SEEDS)
