"""The controller that keeps delta on the true plant with a stated confidence, not only on the fitted one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.optimum import require_linear, solve
from cclqr_gym.exact.scoring import closed_loop, score
from cclqr_gym.exact.signals import Signals
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .bootstrap import BootstrapPlants, BootstrapRisks
from .identification import Model

ROUNDS = 30  # several times what the search usually takes
# The search gives up once this many rounds have asked the solver for more than it can do.
SHORTFALLS = 3
# The search aims this many standard deviations inside each limit, and ends within twice that.
TOLERANCE = 0.003
# With the inputs clipped in more of the steps than this, the refits' linear loops are a poor guide.
MUCH_SATURATION = 0.05
# The shares of a step that are tried in turn, where the solver cannot meet all of it.
STEP_SHARES = (1, 1 / 2, 1 / 8)
BINDING = 0.99  # of delta: a design's risk above this is held there by its limit
# A limit is sought within a bracket that starts at, and grows by, this many standard deviations,
# and to this share of the tolerance.
BRACKET, RESOLUTION = 4, 0.1


@dataclass(frozen=True)
class Design:
    """A controller, with its `cost` on the fitted plant (ignoring input limits).

    `risk` is the best estimate of each constraint's risk on the true plant. With the chance `confidence`,
    all are at most `risk_bound`.
    """

    controller: Controller
    cost: float
    risk: Array
    risk_bound: Array
    confidence: float
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Trial:
    controller: Controller
    cost: float
    risk: Array
    bound: Array
    saturated: float
    stable: float


def checked_confidence(value: float | str) -> float:
    """A confidence that the bootstrap can resolve."""
    confidence = check.probability("confidence", value)
    if not 0.5 <= confidence <= 0.999 + 1e-12:
        raise InputError(f"confidence must lie between 50% and 99.9%, but found {value}; 95% is usual")
    return confidence


def design(
    problem: Problem, model: Model, *, affine: bool = False, confidence: float | str = 0.95, seed: int = 0
) -> Design:
    """Solve the fitted problem with its limits drawn in, just far enough for each risk's bound to meet delta.

    Raises:
        InfeasibleError: No such controller was found. It gives the lowest bounds that were reached.
    """
    confidence = checked_confidence(confidence)
    require_linear(problem, "fit")
    plants = BootstrapPlants(problem, model, confidence, check.count("seed", seed, 0))
    each = range(len(problem.constraints))
    controller, binding = Controller.for_problem(problem, problem.lqr_gain), np.zeros(len(each), dtype=bool)
    margin, step, damping, tried = None, np.zeros(len(each)), np.ones(len(each)), []
    shortfalls = 0
    if affine:  # under noise with a mean, the cheapest offset is not zero even with no limits
        controller = solve(problem, lam=0.0, affine=True).controller
    for _ in range(ROUNDS):
        risks = BootstrapRisks(plants, controller)
        bound = np.array([risks.bound(i) for i in each])
        risk, cost = np.array([np.median(risks.of(i)) for i in each]), score(problem, controller).cost
        tried.append(_Trial(controller, cost, risk, bound, risks.saturated, risks.stable.mean()))
        if risks.stable.mean() <= plants.level or shortfalls == SHORTFALLS:
            break
        excess, gaussian = _excesses(problem, controller, risks)
        if (bound <= problem.deltas).all() and (excess >= -2 * TOLERANCE * risks.size)[binding].all():
            break
        # The solver sees a Gaussian on the fitted plant. The margin is what that view leaves out.
        wanted = excess - gaussian + TOLERANCE * risks.size
        margin = -gaussian if margin is None else margin
        damping = np.where((wanted - margin) * step < 0, damping / 2, damping)
        step = damping * (wanted - margin)
        if (found := _advance(problem, affine, margin, step)) is None:
            break
        controller, binding, share = found
        margin, shortfalls = margin + share * step, shortfalls + (share < 1)
    safe = [trial for trial in tried if (trial.bound <= problem.deltas).all()]
    if not safe:
        closest = min(tried, key=lambda trial: (trial.bound / problem.deltas).max())
        raise InfeasibleError(_not_met(problem, confidence, affine, closest))
    best = min(safe, key=lambda trial: trial.cost)
    notes = _notes(plants, best.saturated)
    return Design(best.controller, best.cost, best.risk, best.bound, confidence, notes)


def _excesses(problem: Problem, controller: Controller, risks: BootstrapRisks) -> tuple[Array, Array]:
    """How much further out the limits must be to meet delta: for the bound, and for the solver's Gaussian."""
    loop, signals, result = closed_loop(problem, controller), Signals(problem.plant), []
    assert loop is not None
    for i, (delta, size) in enumerate(zip(problem.deltas, risks.size, strict=True)):
        std = max(math.sqrt(max(loop.variance[i], 0.0)), 1e-9 * size)
        beyond = np.array([loop.mean[i] - signals.upper[i], signals.lower[i] - loop.mean[i]])

        def bound(widening: float, i: int = i) -> float:
            return risks.bound(i, widening)

        def gaussian(widening: float, beyond: Array = beyond, std: float = std) -> float:
            return scipy.special.ndtr((beyond - widening) / std).sum()

        result.append([_crossing(risk, delta, beyond.max(), size) for risk in (bound, gaussian)])
    return np.array(result)[:, 0], np.array(result)[:, 1]


def _crossing(risk: Callable[[float], float], delta: float, start: float, size: float) -> float:
    """The least argument at which a falling function is at most delta."""
    reach = BRACKET * size
    while not risk(start + reach) <= delta < risk(start - reach) and reach < 1e30 * size:
        reach *= BRACKET
    low, high = start - reach, start + reach
    for _ in range(math.ceil(math.log2(2 * reach / (RESOLUTION * TOLERANCE * size)))):
        middle = (low + high) / 2
        low, high = (low, middle) if risk(middle) <= delta else (middle, high)
    return high


def _advance(problem: Problem, affine: bool, margin: Array, step: Array) -> tuple[Controller, Array, float] | None:
    """The optimum for margins further on by `step`, its binding limits, and the share of `step` it met."""
    for share in STEP_SHARES:
        margins = margin + share * step
        tables = [constraint.to_dict() for constraint in problem.constraints]
        for table, inward in zip(tables, margins, strict=True):
            table |= {key: table[key] + sign * inward for key, sign in (("epsilon", -1), ("lower", 1)) if key in table}
        if any(table.get("lower", -math.inf) >= table.get("epsilon", math.inf) for table in tables):
            continue
        try:
            solution = solve(problem.replace(constraints=tables), affine=affine)
        except InfeasibleError:
            continue
        return solution.controller, solution.score.risk > BINDING * problem.deltas, share
    return None


def _notes(plants: BootstrapPlants, saturated: float) -> tuple[str, ...]:
    labels = [label for label, unseen in zip(plants.problem.labels(), plants.unseen_tail, strict=True) if unseen]
    notes = []
    if labels:
        notes.append(
            f"the log is too short to show events as rare as delta for {', '.join(map(repr, labels))}, so "
            "the bound assumes a tail no heavier than a Gaussian's or the log's own. Record for longer"
        )
    if saturated > MUCH_SATURATION:
        notes.append(
            f"the inputs saturate in {100 * saturated:.0f} % of the steps, where the allowance for the "
            "model's error is only approximate. Raise R, or widen input_limit"
        )
    return tuple(notes)


def _not_met(problem: Problem, confidence: float, affine: bool, closest: _Trial) -> str:
    bound, saturated, stable = closest.bound, closest.saturated, closest.stable

    cause = f"the lowest bound on the risk was {percent(bound, 3)}"
    remedy = "Record a longer log, raise delta" + (" or move the limit" if affine else ", or use --affine")
    if stable <= confidence:
        cause = f"the loop is unstable on {100 * (1 - stable):.0f} % of the plants that fit the log"
        remedy = "Record a longer log, in which the inputs move more"
    if saturated > MUCH_SATURATION:
        cause += f", with the inputs at input_limit in {100 * saturated:.0f} % of the steps"
    return (
        f"found no controller that keeps delta = {percent(problem.deltas, 3)} with {100 * confidence:g} % "
        f"confidence: {cause}. {remedy}"
    )
