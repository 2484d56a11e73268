"""What the benchmarks share."""

import time
from collections.abc import Callable

import numpy as np

from cclqr_gym import Problem
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.exact.scoring import closed_loop

Row = tuple[str, str, str, str]


def seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least wall time of each piece of work. They take turns, so that a busy spell meets them all."""
    times = np.empty((repeats, len(works)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        works[index[1]]()
        times[index] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def verdict(passed: object) -> str:
    return "met" if passed else "**missed**"


def random_plant(n: int, m: int) -> Problem:
    """A slightly unstable plant whose one constraint binds."""
    rng = np.random.default_rng(0)
    A, B, q = rng.normal(size=(n, n)), rng.normal(size=(n, m)) / np.sqrt(n), rng.normal(size=n)
    problem = Problem(1.02 * A / spectral_radius(A), B, 1, 1, 1, {"q": q, "epsilon": 1, "delta": 0.1})
    loop = closed_loop(problem, lqr_gain(problem.A, B, np.eye(n) + np.outer(q, q), problem.R))
    return problem.replace(constraints={"q": q, "epsilon": 1.2816 * np.sqrt(loop.variance[0]), "delta": 0.1})
