"""The best of all policies: where to put the grid, the result on two grids, and the policy between the points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import factor
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.detuning import best_gaussian_loop, free_loop
from cclqr_gym.exact.progress import searching
from cclqr_gym.exact.signals import Signals
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.filter import Filter, at_rest

from .grid import Grid
from .iteration import CANDIDATES, PolicyIteration

POINTS = {1: 2001, 2: 161}  # along each axis, by the number of states: what is solved in a second or two
REACH = 5.5  # standard deviations from the grid's centre to its edge
# The grid is widened by this factor, so many times at most, until the state spends no more than this share at its edge.
WIDENING, MAX_WIDENINGS, AT_EDGE = 1.5, 8, 1e-5
THINNEST = 1e-6  # of a state's variance: the grid has some width even across states that move as one


@dataclass(frozen=True)
class BestPolicy:
    """The policy, and its long-run figures.

    `value` is the least cost + lam·risk, and `error` its distance from the value on a grid of twice the spacing.
    """

    iteration: PolicyIteration
    filter: Filter | None  # of past inputs
    value: float
    error: float
    risk: Array

    def law(self, known: Array) -> Array:
        """A row of inputs for each row of [measurement; memory]."""
        problem = self.iteration.problem
        rest = at_rest(problem.output_target, self.filter)
        return self.iteration.decide(problem.reduction.estimate @ (known - rest).T).T + problem.operating_input

    def predict(
        self, observation: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Array | None]:
        """SB3's call, for rows of observations."""
        if self.filter is None:
            return self.law(observation), None
        z = self.filter.resumed(state, episode_start, observation.shape[:-1])
        u = self.law(np.hstack([observation, z]))
        return u, self.filter.advance(z, observation, u)


def require_small(problem: Problem) -> None:
    """Refuse a problem that dynamic programming cannot take."""
    if reason := _why_unsolvable(problem):
        raise InputError(f"{reason}. Use solve for the best affine controller")


def _why_unsolvable(problem: Problem) -> str:
    if (n := problem.plant.n) not in POINTS or not problem.reduction.exact:
        past = "" if n == problem.n else ", counting past inputs"
        has = f"has {n}{past}" if problem.reduction.exact else "has states that its sensors do not give exactly"
        return f"dynamic programming takes one or two states, all measured, but {problem.name} {has}"
    if problem.integral:
        return "dynamic programming keeps no integrators, so it cannot take integral"
    if not problem.noise.w_covariance.any():
        return f"dynamic programming needs noise, but {problem.name} has none"
    plant = problem.plant
    for limit, is_linear in zip(plant.constraints, Signals(plant).linear, strict=True):
        signals = (limit.signal(plant.target, plant.operating_input + change) for change in (0, 1, -2))
        if not is_linear and len(set(map(float, signals))) > 1:
            return "dynamic programming takes a limit on the inputs only if it is linear"
    if _directions(problem).shape[1] not in CANDIDATES:
        return f"dynamic programming takes one or two inputs where they are limited, but {problem.name} has {problem.m}"
    return ""


@searching("the best of all policies")
def best_policy(problem: Problem, lam: Any) -> BestPolicy:
    """The policy with the least cost + lam·risk."""
    require_small(problem)
    lam = multipliers(lam, len(problem.constraints))
    free, affine = free_loop(problem), best_gaussian_loop(problem, lam)
    centre, axes = _around(free, affine)
    points = POINTS[problem.plant.n]

    def solved(grid: Grid, seed: int) -> tuple[PolicyIteration, float]:
        iteration = PolicyIteration(problem, lam, free, _directions(problem), grid, seed)
        return iteration, iteration.run(affine)

    for _ in range(MAX_WIDENINGS):
        coarse, rough = solved(Grid(centre, axes, points // 2 + 1), 0)
        if not any(is_reached := [coarse.long_run_mean(edge) > AT_EDGE for edge in coarse.grid.edges]):
            break
        axes = axes * np.where(is_reached, WIDENING, 1)
    else:
        raise InputError(f"no grid holds the state of {problem.name}: the noise carries it beyond the inputs' reach")
    fine, value = solved(Grid(centre, axes, points), 1)
    # Interpolation errs by the square of the spacing, so the coarse grid's error is four times the fine one's.
    risk = ((4 * fine.risks() - coarse.risks()) / 3).clip(0, 1)
    return BestPolicy(fine, problem.reduction.memory(), (4 * value - rough) / 3, abs(value - rough), risk)


def _around(one: ClosedLoop, other: ClosedLoop) -> tuple[Array, Array]:
    """The centre and the axes of a grid that holds the states of both loops."""
    apart = (one.x - other.x) / 2 / REACH
    covariance = (one.S + other.S) / 2 + 2 * np.outer(apart, apart)
    variances = np.diag(covariance)
    covariance = covariance + np.diag(np.where(variances > 0, THINNEST * variances, 1.0))
    return (one.x + other.x) / 2, REACH * np.linalg.cholesky(covariance)


def _directions(problem: Problem) -> Array:
    """Columns of unit cost that span the departures worth trying: with free inputs, only the cheapest for an effect."""
    plant = problem.plant
    root = factor(np.linalg.inv(plant.input_curvature))
    if problem.input_limit is not None or Signals(plant).r.any() or plant.m <= plant.n:
        return root
    return root @ np.linalg.svd(plant.B @ root, full_matrices=False)[2].T
