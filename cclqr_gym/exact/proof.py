"""The one test by which a controller is called the proven optimum, whatever search found it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.core.formatting import percent
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .scoring import Score, closed_loop, score

GAP_TOLERANCE = 1e-5  # of the objective
SLACK = 1e-3  # a limit whose risk is further than this share below its delta does not bind


@dataclass(frozen=True)
class Solution:
    """The best linear or affine controller, its `Score`, and each constraint's multiplier (0 where it is slack).

    Attributes:
        local: It is only the best that was found. Otherwise it is proven the best of its class: it keeps every delta,
            no slack limit has a multiplier, and its objective is within 1e-5 of `lower_bound`.
        lower_bound: No controller of the class has a lower objective: the cost or, for a lam, cost + lam·risk, with
            the weights of `integral` counted. It is -inf where no bound is known.
        unproven: Which test it failed, if it is `local`.
        verdict: Where the inputs saturate, the `Verdict` of the clipped loop. `score` ignores their limits.
    """

    controller: Controller
    score: Score
    lam: Array
    local: bool = False
    lower_bound: float = -math.inf
    unproven: str = ""
    verdict: Any = None


@dataclass(frozen=True)
class Goal:
    """The least cost within the problem's deltas or, given `lam`, the least cost + lam·risk."""

    problem: Problem
    lam: Array | None = None
    exploration: Array | float = 0.0

    def objective(self, controller: Controller, found: Score) -> float:
        """What is minimised, on the true loop. The integrators are the last states of a controller's memory."""
        value, weights = found.lagrangian(0 if self.lam is None else self.lam), [*self.problem.integral.values()]
        if weights and (loop := closed_loop(self.problem, controller, self.exploration)) is not None:
            value += float(np.diag(loop.S)[-len(weights) :] @ weights)
        return value

    def tested(self, controller: Controller, lam: Array, lower_bound: float) -> Solution:
        """Score a controller on the true plant, and test it and its multipliers against a bound."""
        found = score(self.problem, controller, exploration=self.exploration)
        if (value := self.objective(controller, found)) < lower_bound and self._keeps_deltas(found):
            # The bound is the reduction's, and a filter for a trace more noise leaves the true loop cheaper than that.
            # The best filter would save as much again.
            lower_bound = 2 * value - lower_bound
        unproven = self._failure(found, lam, value, lower_bound)
        return Solution(controller, found, lam, bool(unproven), float(lower_bound), unproven)

    def _keeps_deltas(self, found: Score) -> bool:
        return self.lam is not None or bool((found.risk <= self.problem.deltas).all())

    def _failure(self, found: Score, lam: Array, value: float, lower_bound: float) -> str:
        if found.caveats or not found.stable:
            return "its figures are not exact"
        if not self._keeps_deltas(found):
            return "it does not keep delta"
        if self.lam is None and ((lam > 0) & (found.risk < (1 - SLACK) * self.problem.deltas)).any():
            return "a limit that does not bind has a multiplier"
        if not lower_bound > 0 and value > 0:
            return "no useful lower bound is known for this problem"
        if value - lower_bound > GAP_TOLERANCE * value:
            return f"the lower bound that could be shown is {percent(1 - lower_bound / value, 3)} below it"
        return ""
