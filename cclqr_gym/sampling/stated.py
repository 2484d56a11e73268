"""The weights and limits that the user has stated, as far as they are about what a learner can read."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.constraints import Constraint, OutputConstraint, RateConstraint
from cclqr_gym.problem.definition import Problem


@dataclass(frozen=True)
class StatedLimit:
    """A step is a violation unless `lower` < `weights`·[next output; input; its change] < `upper`."""

    weights: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class StatedTask:
    """`cost` weighs [output; input; its change], in distances from the set point. A, B and the noise are absent.

    What is about hidden states is left out of the cost, and its limit is None, as is one that is not linear.
    """

    cost: Array
    limits: tuple[StatedLimit | None, ...]
    lam: Array

    @classmethod
    def of(cls, problem: Problem, lam: Array) -> "StatedTask":
        p, m = len(problem.outputs), problem.m
        is_read = np.array_equal(problem.C, np.eye(problem.n)) and not problem.sensor_noise.any()
        cost = np.zeros((p + 2 * m, p + 2 * m))
        cost[p:-m, p:-m], cost[-m:, -m:] = problem.R, problem.rate_weight
        if is_read:
            cost[:p, :p], cost[:p, p:-m], cost[p:-m, :p] = problem.Q, problem.N, problem.N.T

        def stated(limit: Constraint) -> StatedLimit | None:
            if isinstance(limit, OutputConstraint):
                weights = np.eye(len(cost))[problem.outputs.index(limit.of)]
            elif isinstance(limit, RateConstraint):
                weights = np.eye(len(cost))[p + m + problem.inputs.index(limit.of)]
            elif (pair := limit.weights(problem.n, m)) is not None and (is_read or not pair[0].any()):
                weights = np.r_[pair[0] if is_read else np.zeros(p), pair[1], np.zeros(m)]
            else:
                return None
            return StatedLimit(weights, limit.lower, limit.epsilon)

        return cls(cost, tuple(map(stated, problem.constraints)), lam)
