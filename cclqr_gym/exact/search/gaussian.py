"""The optimum under Gaussian noise, by a search over Riccati equations."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.errors import InfeasibleError
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.signals import Signals
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.noise import Gaussian

from .dual import dual_optimum
from .parametrizations import GainParametrization, Parametrization, RiccatiParametrization
from .point import Point
from .sqp import SQP


@dataclass(frozen=True)
class Design:
    """Where a search ended on the problem's reduction, with the multipliers, and whether better may lie elsewhere."""

    point: Point
    lam: Array
    local: bool

    def controller(self, problem: Problem) -> Controller:
        loop = self.point.loop
        return Controller.from_design(problem, loop.K, loop.shift, loop.drift)


def riccati_design(
    problem: Problem, lam: Array | None, deltas: Array, affine: bool, noise: Array, softening: Array | None = None
) -> Design:
    """The optimum for the problem's reduction, with any further weight, `softening`, on the inputs' spread."""
    found = searched(problem, family(problem, affine, noise, softening), lam, deltas)
    if lam is None and (found.point.risk > deltas * (1 + 1e-12)).any():
        raise InfeasibleError(out_of_reach(problem, found.point.risk, affine, is_local=False))
    return found


def family(problem: Problem, affine: bool, noise: Array, softening: Array | None = None) -> Parametrization:
    """The smallest set of controllers that holds the Gaussian optimum."""
    riccati = RiccatiParametrization(problem.reduction, noise, affine, softening)
    if affine or not has_mean(problem):
        return riccati
    gains = [point.loop.K for _, point in SQP(riccati).reachable_starts()]
    return GainParametrization(riccati.plant, noise, gains, np.eye(riccati.plant.n), affine=False)


def searched(problem: Problem, controllers: Parametrization, lam: Array | None, deltas: Array) -> Design:
    """The best of the controllers or, if none keeps the deltas, the one that comes closest."""
    search, is_riccati = SQP(controllers), isinstance(controllers, RiccatiParametrization)
    if lam is not None:
        point, stationary = search.penalised(lam)
    elif isinstance(controllers, RiccatiParametrization) and not has_mean(problem):
        point, lam, stationary = search.constrained(deltas, dual_optimum(controllers, deltas))
    else:
        point, lam, stationary = search.constrained(deltas, None)
    # The search only narrows spreads. Where a mean lies beyond its limit, a wider one would lower the risk.
    beyond = np.minimum(*point.loop.signals.distances(point.loop.mean, point.loop.variance)) < 0
    return Design(point, lam, not (is_riccati and stationary) or bool((beyond & (lam > 0)).any()))


def has_mean(problem: Problem) -> bool:
    """Whether the noise has a mean that is more than round-off."""
    return bool((np.abs(problem.noise.w_mean) > 1e-9 * np.sqrt(np.abs(np.diag(problem.noise.w_covariance)))).any())


def out_of_reach(problem: Problem, risk: Array, affine: bool, is_local: bool) -> str:
    """Why there is no design, and what to do. `is_local` is for a search on the risks of a law that is not Gaussian."""
    kind = "controller with an offset" if affine else "linear controller" if problem.extensions() else "linear gain"
    closest = "the least reachable risk is" if len(risk) == 1 else "the closest reachable risks are"
    remedy = "Raise delta or move the limit" if affine else "Raise delta, or use --affine: an offset can go lower"
    finding = f"no {kind} meets delta = {percent(problem.deltas)}: {closest} {percent(risk)}"
    if is_local or (has_mean(problem) and not affine):
        finding = f"a local search found no {kind} that meets delta = {percent(problem.deltas)}, only {percent(risk)}"
    if len(risk) > 1:
        finding += f" (over: {', '.join(np.array(problem.labels())[risk > problem.deltas])})"
    if problem.input_limit is not None:
        finding = f"leaving input_limit aside, {finding}"
    if not (is_local or isinstance(problem.noise, Gaussian)):
        return f"were the noise Gaussian, {finding}. But it is {problem.noise.law}, so use solve without --gaussian"
    signals = Signals(problem.plant)
    if not (affine or is_local or has_mean(problem)) and min(signals.upper.min(), -signals.lower.max()) <= 0:
        return "the set point is not inside the limits, and the search does not widen a spread. Use --affine to move it"
    return f"{finding}. {remedy}"
