"""The best linear or affine controller for a known model, by a search over Riccati equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.problem.noise import Gaussian

from .scoring import TOLERANCE, Score, exploration_covariance, score
from .search.gaussian import Design, out_of_reach, riccati_design
from .search.true_risk import TrueSearch
from .signals import Signals

RE_AIMS = 4  # each gains two digits or more
ON_DELTA = 2e-4  # a risk that binds may lie this share inside its delta


@dataclass(frozen=True)
class Solution:
    """The best linear or affine controller, its `Score`, and each constraint's multiplier (0 where it is slack).

    It is proven the best of its class unless `local` is set, where the search cannot rule out a better one elsewhere.
    """

    controller: Controller
    score: Score
    lam: Array
    local: bool = False


def solve(
    problem: ProblemSource,
    *,
    lam: ArrayLike | None = None,
    delta: Any = None,
    affine: bool = False,
    exploration: ArrayLike = 0.0,
    gaussian: bool = False,
) -> Solution:
    """The cheapest linear controller with every risk within its delta or, given `lam`, with the least J + lam·risk.

    With `affine` it is the best of that wider class. A nonlinear policy may do better than either.
    Inputs are taken to be unlimited. `Solution.score.caveats` says when that matters.
    With sensors, delays, rates or sums the controller has memory. The weights of `integral` are part of what is
    minimised, but not of the cost that is reported.

    Args:
        problem: A name, a path or a `Problem`, with linear constraints.
        lam: A fixed multiplier for every constraint, or one for each.
        delta: Replaces the problem's own deltas.
        affine: Allow u = -Kx + offset, which moves the mean away from the limits.
        exploration: The covariance of noise added to the input, as during training.
        gaussian: Design as the paper does, which takes any noise for a Gaussian. The score is still the true one.

    Raises:
        InfeasibleError: No controller of this kind meets the deltas. It gives the least reachable risk.
    """
    if lam is not None and delta is not None:
        raise InputError("give lam or delta, not both")
    problem = load_problem(problem).with_delta(delta)
    require_linear(problem, "the Riccati search")
    noise, is_gaussian = exploration_covariance(problem, exploration), isinstance(problem.noise, Gaussian)
    prices = None if lam is None else multipliers(lam, len(problem.constraints))

    def scored(found: Design) -> Solution:
        controller = found.controller(problem)
        return Solution(controller, score(problem, controller, exploration=noise), found.lam, found.local)

    if not (gaussian or is_gaussian):
        search = TrueSearch(problem, prices, affine, noise)
        return scored(search.design(problem.deltas)) if lam is not None else _on_delta(search, scored)
    solution = scored(riccati_design(problem, prices, problem.deltas, affine, noise))
    if not is_gaussian:
        return replace(solution, local=True)
    excess = solution.score.risk / problem.deltas - 1
    if lam is None and not solution.score.caveats and excess.max() > 0:
        # The design is for the reduction and the score for the true loop, and an ill-conditioned filter parts them.
        return scored(riccati_design(problem, None, problem.deltas / (1 + 2 * np.maximum(excess, 0)), affine, noise))
    return solution


def _on_delta(search: TrueSearch, scored: Callable[[Design], Solution]) -> Solution:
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
        raise InfeasibleError(out_of_reach(problem, best.score.risk, search.affine, is_local=True))
    return replace(best, local=True) if best is not tried[0] else best


def require_linear(problem: Problem, method: str) -> None:
    """Refuse, in the name of a model-based method, constraints that are not linear."""
    for label, linear in zip(problem.labels(), Signals(problem.plant).linear, strict=True):
        if not linear:
            raise InputError(f"{method} cannot solve this problem: {label} is not linear. Use train, which can")
