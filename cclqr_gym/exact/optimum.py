"""The best linear or affine controller for a known model, by a search over Riccati equations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.problem.noise import Gaussian

from .progress import searching
from .proof import GAP_TOLERANCE, Goal, Solution
from .scoring import TOLERANCE, exploration_covariance
from .search.branching import branch_and_bound
from .search.dual import Dual
from .search.gaussian import PrimalDualPoint, family, feasible_design, out_of_reach
from .search.parametrizations import Parametrization, RiccatiParametrization
from .search.true_risk import TrueSearch
from .signals import Signals

RE_AIMS = 4  # each gains two digits or more
ON_DELTA = 2e-4  # a risk that binds may lie this share inside its delta


def solve(
    problem: ProblemSource,
    *,
    lam: ArrayLike | None = None,
    delta: Any = None,
    affine: bool = False,
    exploration: ArrayLike = 0.0,
    gaussian: bool = False,
) -> Solution:
    """`cclqr_gym.solve`, with the inputs taken to be unlimited."""
    if lam is not None and delta is not None:
        raise InputError("give lam or delta, not both")
    problem = load_problem(problem).with_delta(delta)
    require_linear(problem, "the Riccati search")
    lagrange = None if lam is None else multipliers(lam, len(problem.constraints))
    goal = Goal(problem, lagrange, noise := exploration_covariance(problem, exploration))
    with searching(f"the best {'affine' if affine else 'linear'} controller"):
        try:
            if gaussian or isinstance(problem.noise, Gaussian):
                return _as_gaussian(goal, family(problem, affine, noise), affine)
            return _by_true_risks(goal, TrueSearch(problem, lagrange, affine, noise))
        except np.linalg.LinAlgError as error:
            raise InputError(f"{problem.name} is too ill-conditioned to solve ({error}); rescale it") from None


def _as_gaussian(goal: Goal, controllers: Parametrization, affine: bool) -> Solution:
    problem = goal.problem
    found = feasible_design(problem, controllers, goal.lam, problem.deltas, affine)
    if not isinstance(problem.noise, Gaussian):
        return goal.tested(found.controller(problem), found.lam, -math.inf)
    if goal.lam is not None and isinstance(controllers, RiccatiParametrization):
        point, bound = branch_and_bound(Dual(controllers), goal.lam, found.point, GAP_TOLERANCE / 20)
        return goal.tested(PrimalDualPoint(point, goal.lam).controller(problem), goal.lam, bound)
    aim, bound = problem.deltas, found.lower_bound()
    for _ in range(RE_AIMS):
        solution = goal.tested(found.controller(problem), found.lam, bound)
        excess = solution.score.risk / problem.deltas - 1
        if goal.lam is not None or solution.score.caveats or not excess.max() > 0:
            return solution
        # The design is for the reduction and the score for the true loop, and an ill-conditioned filter parts them.
        aim = aim / (1 + 2 * np.maximum(excess, 0))
        found = feasible_design(problem, controllers, None, aim, affine)
    raise InfeasibleError(out_of_reach(problem, solution.score.risk, affine, is_shown=False))


def _by_true_risks(goal: Goal, search: TrueSearch) -> Solution:
    """The cost is the same under any law with these moments, so LQR's is a bound. No other is known."""
    problem, bound = goal.problem, -math.inf
    if isinstance(search.family, RiccatiParametrization):
        bound = (dual := Dual(search.family)).cut(dual.lqr, 0 * problem.deltas).level

    def scored(found: PrimalDualPoint) -> Solution:
        return goal.tested(found.controller(problem), found.lam, bound)

    return scored(search.design(problem.deltas)) if goal.lam is not None else _on_delta(search, scored)


def _on_delta(search: TrueSearch, scored: Callable[[PrimalDualPoint], Solution]) -> Solution:
    """Search, and aim again for as long as the score, which resolves more than the search, disagrees with it."""
    problem, tried = search.problem, list[Solution]()
    aim = problem.deltas * (1 - 2 * TOLERANCE)
    for _ in range(RE_AIMS):
        found = search.design(aim)
        tried.append(solution := scored(found))
        error = np.minimum(solution.score.risk_error, problem.deltas / 2)
        bound = (solution.score.risk + error) / problem.deltas
        is_off = (bound > 1) | ((solution.lam > 0) & (bound < 1 - np.maximum(ON_DELTA, 2 * error / problem.deltas)))
        if not is_off.any() or (found.point.risk > aim * (1 + TOLERANCE)).any():
            break
        wanted = 1 - np.maximum(ON_DELTA / 2, error / problem.deltas)
        aim = np.where(is_off, found.point.risk * np.clip(wanted / np.maximum(bound, 1e-9), 0.1, 2), aim)
        aim = aim.clip(TOLERANCE * problem.deltas, (1 + problem.deltas) / 2)

    def excess(solution: Solution, errors: float) -> float:
        return float(np.max((solution.score.risk + errors * solution.score.risk_error) / problem.deltas - 1, initial=0))

    best = min(tried, key=lambda each: (excess(each, 1), each.score.cost))
    if excess(best, 0) > 0:
        raise InfeasibleError(out_of_reach(problem, best.score.risk, search.affine, is_shown=False, is_true=True))
    return best


def require_linear(problem: Problem, method: str) -> None:
    """Refuse, in the name of a model-based method, constraints that are not linear."""
    for label, linear in zip(problem.labels(), Signals(problem.plant).linear, strict=True):
        if not linear:
            raise InputError(f"{method} cannot solve this problem: {label} is not linear. Use train, which can")
