"""Constraint tightening, until each risk's bound meets delta on every model, not only the risk on the fitted plant."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core.errors import InfeasibleError
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.problem.constraints import Constraint
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .bootstrap import BootstrapPlants, BootstrapRisks
from .designers import Designer, Optimum
from .loop import Replay
from .optimism import optimism

ROUNDS = 30  # several times what the search usually takes
# The search gives up once this many rounds have asked the solver for more than it can do.
SHORTFALLS = 3
RECEDING = 3  # rounds in a row that come no nearer to the deltas, after which it gives up too
# The search aims this many standard deviations inside each limit, and ends within twice that.
TOLERANCE = 0.003
# The shares of a step that are tried in turn, where the solver cannot meet all of it.
STEP_SHARES = (1, 1 / 2, 1 / 8)
RECOVERY = 1.5  # a step's share is halved when it overshoots, and otherwise grows by this factor
ALIKE = 0.25  # weights within this share of one another give designs that are about as optimistic
BINDING = 0.99  # of delta: a design's risk above this is held there by its limit
# A limit is sought within a bracket that starts at, and grows by, this many standard deviations,
# and to this share of the tolerance.
BRACKET, RESOLUTION = 4, 0.1
# Instability is worse than a missed delta, so it may take only this share of 1 - confidence.
UNSTABLE_SHARE = 0.2


@dataclass(frozen=True)
class Trial:
    """A controller, designed for these `limits` or for none, with the worst of each figure over the models.

    `unstable` is the share of the draws on which it is, and `drifting` that on which only a drift is. `stretch` bounds
    how much wider its signals are on them than on their model. `cost` is on the fitted plant, and `replay` on the last
    of the models. A loop that `is_hasty` moves an input faster than the log can certify, and so is not surely stable.
    """

    controller: Controller
    designer: Designer
    limits: tuple[Constraint, ...] | None
    cost: float
    risk: Array
    bound: Array
    unstable: float
    is_hasty: bool
    is_stable: bool
    drifting: float
    stretch: float
    replay: Replay


def trials(problem: Problem, designer: Designer, models: Sequence[BootstrapPlants]) -> Iterator[Trial]:
    """Ever better guesses at the cheapest controller whose bounds meet the deltas. The first ignores the limits."""
    count = len(problem.constraints)
    optimum, binding = designer.best(problem, limited=False), np.zeros(count, dtype=bool)
    back_off, step, damping, shortfalls = None, np.zeros(count), np.ones(count), 0
    misses: list[float] = []
    widening, weighed = np.zeros(count), None
    for _ in range(ROUNDS):
        controller, weights = optimum.controller, optimum.of_variance
        # A plain gain has too few entries to exploit the errors of a model with memory.
        if weights is not None and (weighed is None or not np.allclose(weights, weighed, ALIKE, 0)):
            widening, weighed = optimism(models[0], designer, weights), weights
        risks, loop = (
            [BootstrapRisks(plants, controller, widening) for plants in models],
            closed_loop(problem, controller),
        )
        assert loop is not None
        yield (trial := _trial(controller, designer, None if back_off is None else optimum.limits, loop.cost, risks))
        misses.append(float((trial.bound / problem.deltas).max()))
        # Where the log leaves an input's lasting effect uncertain, pushing harder on it only raises the bound.
        is_receding = len(misses) > RECEDING and min(misses[-RECEDING:]) >= min(misses[:-RECEDING]) > 1
        if trial.unstable >= 1 - models[0].level or shortfalls == SHORTFALLS or is_receding:
            return
        size = risks[0].size
        excess, gaussian = _excesses(problem.deltas, loop, risks, size)
        if (trial.bound <= problem.deltas).all() and (excess >= -2 * TOLERANCE * size)[binding].all():
            return
        # The solver sees a Gaussian on the fitted plant. The back-off is what that view leaves out.
        wanted = excess - gaussian + TOLERANCE * size
        back_off = -gaussian if back_off is None else back_off
        damping = np.where((wanted - back_off) * step < 0, damping / 2, np.minimum(RECOVERY * damping, 1.0))
        step = damping * (wanted - back_off)
        if (found := _advance(problem, designer, back_off, step)) is None:
            return
        optimum, share = found
        binding = optimum.risk > BINDING * problem.deltas
        back_off, shortfalls = back_off + share * step, shortfalls + (share < 1)


def _trial(
    controller: Controller,
    designer: Designer,
    limits: tuple[Constraint, ...] | None,
    cost: float,
    risks: list[BootstrapRisks],
) -> Trial:
    each, level = range(len(risks[0].size)), risks[0].plants.level
    unstable = max(float(1 - model.stable.mean()) for model in risks)
    is_hasty = bool((risks[0].replay.pace > risks[0].plants.greatest_pace).any())
    return Trial(
        controller,
        designer,
        limits,
        cost,
        risk=np.max([[np.median(model.of(i)) for i in each] for model in risks], axis=0),
        bound=np.max([[model.bound(i) for i in each] for model in risks], axis=0),
        unstable=unstable,
        is_hasty=is_hasty,
        is_stable=unstable <= UNSTABLE_SHARE * (1 - level) + 1e-12 and not is_hasty,
        drifting=max(model.drifting for model in risks),
        stretch=max(float(np.quantile(model.stretch, level, axis=0).max()) for model in risks),
        replay=risks[-1].replay,
    )


def _excesses(deltas: Array, loop: ClosedLoop, risks: list[BootstrapRisks], sizes: Array) -> tuple[Array, Array]:
    """How much further out the limits must be to meet delta: for the bound, and for the solver's Gaussian."""
    signals, result = loop.signals, []
    for i, (delta, size) in enumerate(zip(deltas, sizes, strict=True)):
        std = max(math.sqrt(max(loop.variance[i], 0.0)), 1e-9 * size)
        beyond = np.array([loop.mean[i] - signals.upper[i], signals.lower[i] - loop.mean[i]])

        def bound(widening: float, i: int = i) -> float:
            return max(model.bound(i, widening) for model in risks)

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


def _advance(problem: Problem, designer: Designer, back_off: Array, step: Array) -> tuple[Optimum, float] | None:
    """The optimum for back-offs further on by `step`, and the share of `step` it met."""
    for share in STEP_SHARES:
        limits = [
            limit._with(epsilon=limit.epsilon - inward, lower=limit.lower + inward)
            for limit, inward in zip(problem.constraints, (back_off + share * step).tolist(), strict=True)
        ]
        if all(limit.lower < limit.epsilon for limit in limits):
            with suppress(InfeasibleError):
                return designer.best(problem.replace(constraints=limits)), share
    return None
