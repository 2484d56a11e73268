"""`solve`, with the promise kept where the inputs saturate: the exact design knows nothing of their limits."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.certification.budget import Budget, Significance
from cclqr_gym.certification.estimate import DIVERGED, REPLICAS
from cclqr_gym.certification.evaluation import correlation_time_of, steps_in_a_second
from cclqr_gym.certification.frontier import ModelFrontier, Point
from cclqr_gym.core.errors import InfeasibleError, InputWarning
from cclqr_gym.core.formatting import percent, percents_apart
from cclqr_gym.core.validation import Array
from cclqr_gym.exact import optimum
from cclqr_gym.exact.progress import report, searching
from cclqr_gym.exact.proof import Solution
from cclqr_gym.exact.scoring import RUNS_AWAY
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.sampling.policy import PolicySampler

SEED = 2**32 + 1  # beyond those that a user can give, so that `evaluate` does not meet the same noise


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
    With sensors, delays, rates or integrators the controller has memory. The weights of `integral` are part of what is
    minimised, but not of the cost that is reported.

    The design takes the inputs to be unlimited, and `Solution.score.caveats` says when that matters. For a delta it is
    then backed off until the clipped loop passes a test by simulation, which is `Solution.verdict`. It warns if that
    test cannot tell. A design for a `lam`, an `exploration` or with `gaussian` is left as it is.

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
    problem = load_problem(problem)
    found = optimum.solve(problem, lam=lam, delta=delta, affine=affine, exploration=exploration, gaussian=gaussian)
    if lam is not None or gaussian or np.any(exploration):
        return found
    found = backed_off(problem.with_delta(delta), found, affine)
    if (verdict := found.verdict) is not None and not verdict.met:
        if verdict.reason == DIVERGED or (verdict.risk > verdict.delta).any():
            raise InfeasibleError(failure(verdict))
        warnings.warn(failure(verdict), InputWarning, stacklevel=2)
    return found


def saturates(problem: Problem, solution: Solution) -> bool:
    """Whether the inputs reach their limits often enough to spoil the design's figures."""
    return problem.input_limit is not None and not solution.score.cost_is_exact


def backed_off(problem: Problem, solution: Solution, affine: bool) -> Solution:
    """The solution for the problem's deltas or, if it saturates, one for tighter ones with its verdict."""
    if not saturates(problem, solution):
        return solution
    from cclqr_gym.certification.certify import certify  # these load numba
    from cclqr_gym.certification.experiment import Experiment
    from cclqr_gym.certification.verdict import unknown_verdict

    if RUNS_AWAY in solution.score.caveats:
        return replace(solution, verdict=unknown_verdict(problem.deltas, RUNS_AWAY))
    solutions = {id(solution.controller): solution}

    def design(aim: Array) -> Point | None:
        try:
            found = optimum.solve(problem, delta=aim, affine=affine)
        except InfeasibleError:
            return None
        solutions[id(found.controller)] = found
        report(f"simulating the design for {percent(aim, 3)}")
        return None if RUNS_AWAY in found.score.caveats else Point(found.controller, found.lam, found.score.risk)

    sampler, start = (
        PolicySampler(problem, REPLICAS, SEED),
        Point(solution.controller, solution.lam, solution.score.risk),
    )
    budget = Budget.after(sampler, steps_in_a_second(problem))
    experiment = Experiment(sampler, problem.deltas, budget, correlation_time_of(problem, start.policy), problem.n)
    with searching("the back-off that the input limits need"):
        controller, verdict = certify(experiment, start.policy, ModelFrontier(start, design), Significance())
    unproven = solution.unproven  # whatever is proven of another design is so for other deltas
    return replace(solutions[id(controller)], local=True, lower_bound=-math.inf, unproven=unproven, verdict=verdict)


def failure(verdict: Any) -> str:
    """What to tell the user of a verdict that is not met."""
    is_over = (verdict.risk > verdict.delta).any()
    if verdict.reason and not is_over:
        reason = verdict.reason.removesuffix(". Give more steps")  # solve has no such argument
        return f"the inputs saturate, and simulation cannot show that delta is kept: {reason}. Widen input_limit"
    risk, delta = percents_apart(verdict.risk if is_over else verdict.upper_bound, verdict.delta, 3)
    found = f"its simulated risk is {risk}" if is_over else f"simulation bounds its risk only by {risk}"
    return (
        f"the inputs saturate, and no design was shown to keep delta = {delta} within input_limit: "
        f"{found}. Widen input_limit, raise delta, or use train"
    )
