"""The optimum under Gaussian noise, by a search over Riccati equations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cclqr_gym.core.errors import InfeasibleError
from cclqr_gym.core.formatting import percents_apart
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.proof import SLACK
from cclqr_gym.exact.signals import Signals
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.noise import Gaussian

from .ceilings import Ceilings
from .dual import Dual
from .parametrizations import GainParametrization, Parametrization, RiccatiParametrization
from .point import Point
from .sqp import SQP


@dataclass(frozen=True)
class PrimalDualPoint:
    """Where a search ended on the problem's reduction, with the multipliers.

    `lower_bound` computes one for the deltas. `is_infeasible` says that the dual showed them to be out of reach.
    """

    point: Point
    lam: Array
    lower_bound: Callable[[], float] = lambda: -math.inf
    is_infeasible: bool = False

    def controller(self, problem: Problem) -> Controller:
        loop = self.point.loop
        return Controller.from_design(problem, loop.K, loop.shift, loop.drift)


def riccati_design(
    problem: Problem, lam: Array | None, deltas: Array, affine: bool, noise: Array, detuning: Array | None = None
) -> PrimalDualPoint:
    """The optimum for the problem's reduction, with any further weight, `detuning`, on the inputs' variance."""
    return feasible_design(problem, family(problem, affine, noise, detuning), lam, deltas, affine)


def feasible_design(
    problem: Problem, controllers: Parametrization, lam: Array | None, deltas: Array, affine: bool
) -> PrimalDualPoint:
    """The best of the controllers. Raises `InfeasibleError` if none is found that keeps the deltas."""
    found = searched(controllers, lam, deltas)
    if lam is None and not (found.point.risk <= deltas * (1 + 1e-12)).all():
        raise InfeasibleError(out_of_reach(problem, found.point.risk, affine, is_shown=found.is_infeasible))
    return found


def family(problem: Problem, affine: bool, noise: Array, detuning: Array | None = None) -> Parametrization:
    """The smallest set of controllers that holds the Gaussian optimum."""
    riccati = RiccatiParametrization(problem.reduction, noise, affine, detuning)
    if affine or not has_mean(problem):
        return riccati
    gains = [point.loop.K for _, point in SQP(riccati).reachable_starts()]
    return GainParametrization(riccati.plant, noise, gains, np.eye(riccati.plant.n), affine=False)


def searched(controllers: Parametrization, lam: Array | None, deltas: Array) -> PrimalDualPoint:
    """The best of the controllers or, if none keeps the deltas, the one that comes closest."""
    if lam is not None:
        return PrimalDualPoint(_penalised(controllers, lam), lam)
    if not isinstance(controllers, RiccatiParametrization):
        return PrimalDualPoint(*SQP(controllers).constrained(deltas, None))
    dual = Dual(controllers)
    ceilings = Ceilings(controllers.signals, deltas, may_move=controllers.rest is not None)
    iterate, is_optimal = dual.maximise(ceilings, np.zeros(len(deltas)))
    bound = partial(dual.lower_bound, iterate)
    if is_optimal and ((point := dual.point(iterate)).risk <= deltas).all():
        # A weight is on a variance, and a multiplier on a risk. A signal that is held still has no risk to trade.
        slopes = point.loop.signals.risk_derivatives(point.loop.mean, point.loop.variance)[1]
        binds = (iterate.mu > 0) & (point.risk >= (1 - SLACK) * deltas)
        return PrimalDualPoint(point, np.divide(iterate.mu, slopes, out=np.zeros(len(deltas)), where=binds), bound)
    point, lam = SQP(controllers).constrained(deltas, None)
    if np.max((last := dual.point(iterate)).risk / deltas) < np.max(point.risk / deltas) > 1:
        point, lam = last, 0 * lam  # its weights go higher than the local search's
    return PrimalDualPoint(point, lam, bound, dual.is_out_of_reach(iterate))


def _penalised(controllers: Parametrization, lam: Array) -> Point:
    """The best of the local minima. A risk of 1, as of a signal that no noise reaches, has no slope to follow."""
    point = SQP(controllers).penalised(lam)
    is_stuck = (point.risk == 1) & (lam > 0)
    if not (is_stuck.any() and isinstance(controllers, RiccatiParametrization)):
        return point
    moved = searched(controllers, None, np.where(is_stuck, 0.25, point.risk.clip(1e-12, 1 - 1e-12))).point
    return min(point, moved, key=lambda each: each.loop.lagrangian(lam))


def has_mean(problem: Problem) -> bool:
    """Whether the noise has a mean that is more than round-off."""
    return bool((np.abs(problem.noise.w_mean) > 1e-9 * np.sqrt(np.abs(np.diag(problem.noise.w_covariance)))).any())


def out_of_reach(problem: Problem, risk: Array, affine: bool, is_shown: bool, is_true: bool = False) -> str:
    """Why there is no design, and what to do. `is_true` is for a search on the risks of a law that is not Gaussian."""
    kind = "controller with an offset" if affine else "linear controller" if problem.extensions() else "linear gain"
    closest = "the least reachable risk is" if len(risk) == 1 else "the closest reachable risks are"
    remedy = "Raise delta or move the limit" if affine else "Raise delta, or use --affine: an offset can go lower"
    reached, wanted = percents_apart(risk, problem.deltas)
    finding = f"no {kind} meets delta = {wanted}: {closest} {reached}"
    if not is_shown:
        finding = f"a local search found no {kind} that meets delta = {wanted}, only {reached}"
    if len(risk) > 1:
        finding += f" (over: {', '.join(np.array(problem.labels())[risk > problem.deltas])})"
    if problem.input_limit is not None:
        finding = f"leaving input_limit aside, {finding}"
    if not (is_true or isinstance(problem.noise, Gaussian)):
        return f"were the noise Gaussian, {finding}. But it is {problem.noise.law}, so use solve without --gaussian"
    signals = Signals(problem.plant)
    if not (affine or is_true or has_mean(problem)) and min(signals.upper.min(), -signals.lower.max()) <= 0:
        return "the set point is not inside the limits, and the search raises no variance. Use --affine to move it"
    return f"{finding}. {remedy}"
