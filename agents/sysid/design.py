"""The controller for an estimate, and how far the estimate's errors may carry over into it."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym import InfeasibleError, InputError
from cclqr_gym.certification.frontier import ModelFrontier, Point
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.search.gaussian import riccati_design
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.sampling.actor import Actor

from .model import IdentifiedModel

LAST_LAM = 100  # times the cost, where no controller seems to meet delta: that gives nearly the least risk
# A design whose inputs would be clipped more than one deviation out is detuned, by these weights, while that helps.
DETUNINGS, LEAST_RELIEF = (0.0, 1.0, 4.0, 16.0, 64.0, 256.0), 1.05
DRAWS = 48  # of the plant, which give a standard error to a tenth


@dataclass(frozen=True)
class ModelOptimum:
    """An actor's weights, with their loop on the estimate and their multipliers."""

    weights: Array
    loop: ClosedLoop
    lam: Array
    is_out_of_reach: bool = False


def design(estimate: IdentifiedModel, *, lam: Array | None = None, aim: Array | None = None) -> ModelOptimum:
    """The optimum for a `lam` or for the risks to `aim` at, or else for the run's own goal."""
    goal, count = estimate.goal, len(estimate.limits)
    if lam is None and aim is None:
        aim, lam = goal.delta, np.resize(estimate.objective.lam, count) if goal.delta is None else None
    found = None
    for detuning in DETUNINGS:
        gentler = _design(estimate, lam, aim, detuning)
        if found is not None and headroom(estimate, gentler.loop) < LEAST_RELIEF * headroom(estimate, found.loop):
            break
        if not 0 < headroom(estimate, (found := gentler).loop) < 1:
            break
    assert found is not None
    return found


def _design(estimate: IdentifiedModel, lam: Array | None, aim: Array | None, detuning: float) -> ModelOptimum:
    problem, goal = estimate.problem, estimate.goal
    deltas = problem.deltas if aim is None else np.broadcast_to(aim, problem.deltas.shape)
    settings = deltas, goal.affine, goal.exploration, detuning * problem.plant.input_curvature
    try:
        solution, is_out_of_reach = riccati_design(problem, lam, *settings), False
    except InfeasibleError:
        cost = riccati_design(problem, 0 * deltas, *settings).point.loop.cost
        solution, is_out_of_reach = riccati_design(problem, np.full(len(deltas), LAST_LAM * cost), *settings), True
    controller = solution.controller(problem)
    weights = estimate.weights(controller.K, controller.offset)
    if (loop := estimate.loop(weights)) is None:
        raise np.linalg.LinAlgError("the design is not stable")
    return ModelOptimum(weights, loop, solution.lam, is_out_of_reach)


def headroom(estimate: IdentifiedModel, loop: ClosedLoop) -> float:
    """The deviations from an input's mean to its nearer limit, for the input that has fewest."""
    if (limit := estimate.prior.input_limit) is None:
        return np.inf
    mean = estimate.prior.operating_input + estimate.origin[estimate.size : -1] + loop.u
    return float((np.minimum(limit[1] - mean, mean - limit[0]) / np.sqrt(np.diag(loop.U).clip(0) + 1e-200)).min())


def frontier(estimate: IdentifiedModel, actor: Actor) -> ModelFrontier | None:
    """The actor changes as the model's designs do from one aim to another."""
    try:
        first = design(estimate)
    except (InputError, np.linalg.LinAlgError):
        return None

    def moved(aim: Array) -> Point | None:
        try:
            found = design(estimate, aim=aim)
        except (InputError, np.linalg.LinAlgError):
            return None
        weights = actor.weights + found.weights - first.weights
        if found.is_out_of_reach or estimate.loop(weights) is None:
            return None
        return Point(Actor(weights, None), found.lam, found.loop.risk)

    return ModelFrontier(Point(actor.deterministic(), first.lam, first.loop.risk), moved)


def predicted_improvement(estimate: IdentifiedModel, found: ModelOptimum, rng: np.random.Generator) -> float:
    """The share of the cost that the true plant's own optimum would save, by the estimate's errors."""
    improvements, (*_, of_gain, of_shift) = [], _slopes(found.loop, found.lam)
    for plant in estimate.draws(rng, DRAWS):
        if (loop := estimate.loop(found.weights, plant)) is None:
            return np.inf
        H, steady, gain, shift = _slopes(loop, found.lam)
        gain, shift = gain - of_gain, (shift - of_shift) * estimate.goal.affine
        improvements.append(np.sum(np.linalg.solve(H, gain) @ loop.S * gain) + shift @ np.linalg.solve(steady, shift))
    return float(np.mean(improvements)) / (estimate.cost(found.loop) + 1e-300)


def _slopes(loop: ClosedLoop, lam: Array) -> tuple[Array, Array, Array, Array]:
    """Of cost + lam·risk: its curvatures by the gain and by the offset, and half its slopes."""
    by_mean, by_variance = loop.signals.risk_derivatives(loop.mean, loop.variance)
    H, E = loop.curvature_and_error(*loop.weights(1.0, (lam * by_variance).clip(0)))
    moves, weight = loop.steady_by_shift(), loop.plant.mean_weight
    by_steady = weight @ loop.steady + lam * by_mean @ np.hstack([loop.signals.q, loop.signals.r]) / 2
    return H, moves.T @ weight @ moves, E, by_steady @ moves
