"""What an agent is measured against."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.optimum import Solution, solve
from cclqr_gym.exact.programming.policy import best_policy
from cclqr_gym.problem.definition import Problem

PROGRAMMING, AFFINE, AFFINE_FOUND = "dynamic programming", "best affine", "best affine found"


@dataclass(frozen=True)
class Yardstick:
    """The best policy of a `kind` for cost + lam·risk, and that `value`, unless it has to be simulated."""

    kind: str
    policy: Any
    lam: Array
    value: float | None
    error: float = 0.0  # by which the best of the kind may lie below this policy

    @classmethod
    def of(cls, solution: Solution) -> "Yardstick":
        is_exact = not solution.score.caveats
        value = solution.score.lagrangian(solution.lam) if is_exact else None
        return cls(
            AFFINE if is_exact and not solution.local else AFFINE_FOUND, solution.controller, solution.lam, value
        )


@lru_cache(maxsize=4)
def best_known(problem: Problem, lam: tuple[float, ...]) -> Yardstick | None:
    """Dynamic programming's policy where that runs, or else the best affine one. None if a limit rules out both."""
    problem, affine = problem.without_integral(), None
    with suppress(InputError):
        affine = Yardstick.of(solve(problem, lam=lam, affine=True))
    with suppress(InputError):
        found = best_policy(problem, lam)
        # A grid that is too coarse for the plant can leave its policy behind the affine one.
        if affine is None or affine.value is None or found.value - found.error <= affine.value * (1 + 1e-9):
            return Yardstick(PROGRAMMING, found, np.array(lam), found.value, found.error)
    return affine


def cheapest_affine(problem: Problem, risk: Array) -> Yardstick | None:
    """The best affine controller within these risks, at its own multipliers. None if none is found."""
    try:
        return Yardstick.of(solve(problem.without_integral(), delta=risk, affine=True))
    except (InfeasibleError, InputError):
        return None
