"""The best of all policies, for a plant of one or two states."""

from typing import Any

from numpy.typing import ArrayLike

from cclqr_gym import Filter, InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.programming.policy import best_policy

from .base import FixedPolicy, innermost


class DynamicProgramming(FixedPolicy):
    """The policy with the least cost + lam·risk, linear or not, by policy iteration on a grid.

    It takes any noise, any constraint on the state, and input limits. A step of delay counts as a state.

    Args:
        problem: A name, a path, a `Problem` or an environment, with one or two states that are measured exactly.
        lam: The multiplier: one for every constraint, or one for each. By default the environment's.

    Attributes:
        value: The least long-run cost + lam·risk, of which `cost` and `risk` are the parts.
        error: An estimate of the grid's error in `value`: how much that changes when the spacing is doubled.

    Raises:
        InputError: The plant is too large, or has noisy sensors.
    """

    def __init__(self, problem: Any = "tank", lam: ArrayLike | None = None) -> None:
        if lam is None and (lam := getattr(innermost(problem), "lam", None)) is None:
            raise InputError("give lam, the penalty for a violation, or an environment that has one")
        super().__init__(problem, lam=lam)
        self._best = best_policy(self.problem, lam)
        self.lam, self.value, self.error = self._best.iteration.lam, self._best.value, self._best.error
        self.risk, self.cost = self._best.risk, self.value - float(self.lam @ self._best.risk)

    @property
    def filter(self) -> Filter | None:
        return self._best.filter

    def act(self, known: Array, deterministic: bool) -> Array:
        return self._best.law(known)
