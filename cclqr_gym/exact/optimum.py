"""The optimal controller for a known model, by a search over Riccati equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.problem.noise import Gaussian

from .dual import dual_optimum
from .parametrizations import GainParametrization, RiccatiParametrization
from .scoring import Score, exploration_covariance, score
from .signals import Signals
from .sqp import SQP


@dataclass(frozen=True)
class Solution:
    """An optimal controller, its `Score`, and each constraint's multiplier (0 where it is slack).

    `local` is set where the search cannot rule out a better controller elsewhere.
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
) -> Solution:
    """The cheapest controller with every risk within its delta or, given `lam`, the minimiser of J + lam·risk.

    Noise is taken to be Gaussian and inputs unlimited. `Solution.score.caveats` says when that matters.
    With sensors, delays, rates or sums the controller has memory. The weights of `integral` are part of what is
    minimised, but not of the cost that is reported.

    Args:
        problem: A name, a path or a `Problem`, with linear constraints.
        lam: A fixed multiplier for every constraint, or one for each.
        delta: Replaces the problem's own deltas.
        affine: Allow u = -Kx + offset, which moves the mean away from the limits.
        exploration: The covariance of noise added to the input, as during training.

    Raises:
        InfeasibleError: No controller of this kind meets the deltas. It gives the least reachable risk.
    """
    if lam is not None and delta is not None:
        raise InputError("give lam or delta, not both")
    problem = load_problem(problem).with_delta(delta)
    require_linear(problem, "the Riccati search")
    noise = exploration_covariance(problem, exploration)
    solution = riccati_design(problem, lam, problem.deltas, affine, noise)
    excess = solution.score.risk / problem.deltas - 1
    if lam is None and not solution.score.caveats and excess.max() > 0:
        # The design is for the reduction and the score for the true loop, and an ill-conditioned filter parts them.
        solution = riccati_design(problem, None, problem.deltas / (1 + 2 * np.maximum(excess, 0)), affine, noise)
    return solution


def riccati_design(
    problem: Problem, lam: ArrayLike | None, deltas: Array, affine: bool, noise: Array, softening: Array | None = None
) -> Solution:
    """The optimum for the problem's reduction, with any further weight, `softening`, on the inputs' spread."""
    riccati = RiccatiParametrization(problem.reduction, noise, affine, softening)
    search, local = SQP(riccati), not affine and has_mean(problem)
    if local:
        gains = [point.loop.K for _, point in search.reachable_starts()]
        search = SQP(GainParametrization(riccati.plant, noise, gains, np.eye(riccati.plant.n), affine=False))
    if lam is None:
        linear = None if has_mean(problem) else dual_optimum(riccati, deltas)
        point, lagrange, stationary = search.constrained(deltas, linear)
        if (point.loop.risk > deltas * (1 + 1e-12)).any():
            raise InfeasibleError(_out_of_reach(problem, point.loop.risk, affine))
    else:
        lagrange = multipliers(lam, len(problem.constraints))
        point, stationary = search.penalised(lagrange)
    loop = point.loop
    # The search only narrows spreads. Where a mean lies beyond its limit, a wider one would lower the risk.
    beyond = np.minimum(*riccati.signals.distances(loop.mean, loop.variance)) < 0
    local |= not stationary or bool((beyond & (lagrange > 0)).any())
    controller = Controller.from_design(problem, loop.K, loop.shift, loop.drift)
    return Solution(controller, score(problem, controller, exploration=noise), lagrange, local)


def require_linear(problem: Problem, method: str) -> None:
    """Refuse, in the name of a model-based method, constraints that are not linear."""
    for label, linear in zip(problem.labels(), Signals(problem.plant).linear, strict=True):
        if not linear:
            raise InputError(f"{method} cannot solve this problem: {label} is not linear. Use train, which can")


def has_mean(problem: Problem) -> bool:
    """Whether the noise has a mean that is more than round-off."""
    return bool((np.abs(problem.noise.w_mean) > 1e-9 * np.sqrt(np.abs(np.diag(problem.noise.w_covariance)))).any())


def _out_of_reach(problem: Problem, risk: Array, affine: bool) -> str:
    kind = "controller with an offset" if affine else "linear controller" if problem.extensions() else "linear gain"
    closest = "the least reachable risk is" if len(risk) == 1 else "the closest reachable risks are"
    remedy = "Raise delta or move the limit" if affine else "Raise delta, or use --affine: an offset can go lower"
    finding = f"no {kind} meets delta = {percent(problem.deltas)}: {closest} {percent(risk)}"
    if has_mean(problem) and not affine:
        finding = f"a local search found no {kind} that meets delta = {percent(problem.deltas)}, only {percent(risk)}"
    if problem.input_limit is not None:
        finding = f"leaving input_limit aside, {finding}"
    if not isinstance(problem.noise, Gaussian):
        return f"were the noise Gaussian, {finding}. But it is {problem.noise.law}, so try train"
    if (
        not affine
        and not has_mean(problem)
        and min(Signals(problem.plant).upper.min(), -Signals(problem.plant).lower.max()) <= 0
    ):
        return "the set point is not inside the limits, and the search does not widen a spread. Use --affine to move it"
    return f"{finding}. {remedy}"
