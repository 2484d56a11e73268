"""Cost, risk and their gradients for any controller, from the loop's stationary law."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.linalg import is_stable
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.problem.noise import Gaussian
from cclqr_gym.problem.plant import Plant

from .signals import Signals, tail
from .stationary import ClosedLoop
from .tails import REACH, Chance, Tail, signal_tail

# An input limit reached less often than this changes no printed digit.
NEGLIGIBLE = 1e-7
# A figure is called exact if it is right to this share: of the cost, and of the risk or its delta.
DIGITS = 1e-4
TOLERANCE = 1e-5  # of delta: the bound on its error that the integral of a risk aims at
# The best that limited inputs can do leaves an escape a chance of about exp(-exponent) a step. A linear controller
# gets about half of that exponent, so below this one it escapes within 1e12 steps.
SAFE_EXPONENT = 55
RUNS_AWAY = (
    "the plant is unstable, and in the long run a disturbance will take it beyond what the limited inputs can hold"
)


@dataclass(frozen=True)
class Score:
    """The long-run cost, and each constraint's risk, of a controller.

    `caveats` says why the figures are approximations, and is empty when they are exact.
    `risk_error` estimates how far each risk may be off, by round-off and by its integral or its simulation.
    The risk of a nonlinear constraint is NaN. An unstable loop has infinite cost and NaN risks.
    """

    cost: float
    risk: Array
    caveats: tuple[str, ...] = ()
    cost_is_exact: bool = True
    risk_error: Array | float = 0.0

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)

    def lagrangian(self, lam: ArrayLike) -> float:
        """L = cost + lam·risk."""
        return self.cost + float(multipliers(lam, len(self.risk)) @ self.risk) if self.stable else math.inf


def exploration_covariance(problem: Problem, exploration: ArrayLike) -> Array:
    """The covariance of the noise on the input, from a matrix, its diagonal or one variance."""
    return check.semidefinite("exploration", exploration, problem.m)


def closed_loop(problem: Problem, controller: Any, exploration: ArrayLike = 0.0) -> ClosedLoop | None:
    """The true plant closed around a `Controller`, or around a gain on the outputs. None if it is unstable."""
    memory = getattr(controller, "filter", None)
    if memory is not None and (memory.G.shape[1], memory.H.shape[1]) != (len(problem.outputs), problem.m):
        sizes = f"{len(problem.outputs)} outputs and {problem.m} inputs"
        raise InputError(f"the controller is not for {problem.name}, which has {sizes}")
    plant = problem.plant.with_filter(memory)
    K = check.matrix("K", getattr(controller, "K", controller), plant.m, len(plant.output_matrix))
    shift = np.zeros(plant.m)
    if hasattr(controller, "offset"):
        shift = controller.offset - (plant.operating_input + K @ plant.observe(plant.target))
    return stable_loop(
        plant, K if plant.C is None else K @ plant.C, shift, exploration_covariance(problem, exploration)
    )


def stable_loop(plant: Plant, K: Array, shift: Array, exploration: Array) -> ClosedLoop | None:
    """The loop under a gain on the plant's whole state, or None if it is unstable."""
    if not is_stable(plant.A - plant.B @ K):
        return None
    return ClosedLoop(plant, Signals(plant), K, shift, exploration)


def score(problem: ProblemSource, controller: Controller | ArrayLike, *, exploration: ArrayLike = 0.0) -> Score:
    """The long-run cost and risks of a `Controller`, or of the gain K of u = -Ky on the outputs.

    `exploration` is the covariance of Gaussian noise added to the input, as during training.
    """
    problem = load_problem(problem)
    limits = [limit for limit in (problem.input_limit, getattr(controller, "input_limit", None)) if limit is not None]
    loop = closed_loop(problem, controller, exploration)
    if loop is None:
        bounded = bool(limits) and is_stable(problem.A)
        swings = ("the loop is unstable, but the input limits keep it swinging within bounds",) * bounded
        unknown = np.full(len(problem.constraints), np.nan)
        return Score(math.inf, unknown, swings, not bounded, unknown)
    chances = [_chance(problem, loop, i) for i in range(len(problem.constraints))]
    risk, error = np.array([(chance.value, chance.error) for chance in chances]).T
    allowed, of_risk = DIGITS * np.maximum(risk, problem.deltas), []
    if simulated := [chance.error for chance in chances if chance.is_simulated]:
        of_risk.append(f"the risk is simulated, to ±{percent(max(simulated), 2)}: no integral is good enough here")
    elif (error > allowed).any():
        of_risk.append(f"neither integral nor simulation gives the risk to better than ±{percent(np.max(error), 2)}")
    if not loop.signals.linear.all():
        of_risk.append("a nonlinear constraint has no closed-form risk")
    of_both = []
    if limits:
        low, high = np.max(limits, axis=0)[0], np.min(limits, axis=0)[1]
        of_both = _saturation(problem, loop, low, high) + [RUNS_AWAY] * _may_run_away(problem, low, high)
    cost_error, round_off = loop.round_off()
    if not cost_error <= DIGITS * loop.cost + 1e-300:
        of_both.append("round-off blurs the figures: the loop is nearly unstable, or the plant is badly scaled")
    elif (round_off > allowed).any():
        of_risk.append("round-off blurs the risk: a signal is the small difference of large numbers")
    return Score(loop.cost, risk, (*of_risk, *of_both), not of_both, error + round_off)


def _chance(problem: Problem, loop: ClosedLoop, i: int) -> Chance:
    found = _tail(problem, loop, i)
    return Chance(loop.risk[i], 0.0) if found is None else found.chance(DIGITS, problem.deltas[i])


def _tail(problem: Problem, loop: ClosedLoop, i: int) -> Tail | None:
    """None where the Gaussian formula is all there is to it."""
    if isinstance(problem.noise, Gaussian):
        return None
    return signal_tail(problem.noise, loop, i, loop.mean[i], TOLERANCE * problem.deltas[i])


def _saturation(problem: Problem, loop: ClosedLoop, low: Array, high: Array) -> list[str]:
    """A caveat if the inputs reach their limits, the plant's or the controller's own, often enough to matter."""
    variance, mean = np.maximum(np.diag(loop.U), 1e-200), problem.operating_input + loop.u
    below, above = (mean - low) / np.sqrt(variance), (high - mean) / np.sqrt(variance)
    negligible, caveat = min(NEGLIGIBLE, DIGITS * problem.deltas.min()), "the figures ignore input_limit"
    shares, errors = tail(above) + tail(below), np.zeros(problem.m)
    if not isinstance(problem.noise, Gaussian) and np.isfinite(variance).all():
        for j in np.flatnonzero(np.minimum(above, below) < negligible**-0.5):  # Chebyshev's bound clears the others
            found = Tail(
                problem.noise, loop, -loop.K[j], variance[j], (low[j] - mean[j], high[j] - mean[j]), negligible / 4
            )
            if found.law is None:
                return [caveat]
            integral = found.integral(REACH)
            shares[j], errors[j] = integral.chance, integral.error
    if (shares + errors).max() <= negligible:
        return []
    is_known = errors.max() < 0.1 * shares.max()
    return [f"{caveat}, which binds in {100 * shares.max():.2g} % of the steps" if is_known else caveat]


def _may_run_away(problem: Problem, low: Array, high: Array) -> bool:
    """Whether the noise can carry an unstable mode to where even the full input no longer brings it back."""
    authority = np.minimum(high - problem.operating_input, problem.operating_input - low)
    values, left = np.linalg.eig(problem.A.T)
    growth, modes = np.abs(values[np.abs(values) > 1 + NEGLIGIBLE]), left.T[np.abs(values) > 1 + NEGLIGIBLE]
    no_return = np.abs(modes @ problem.B) @ authority / (growth - 1)
    variance = np.sum(modes @ problem.noise.w_covariance * modes.conj(), axis=1).real
    return bool(((growth**2 - 1) * no_return**2 < 2 * SAFE_EXPONENT * variance).any())


def gradient(problem: ProblemSource, K: ArrayLike, lam: ArrayLike, *, exploration: ArrayLike = 0.0) -> Array:
    """The gradient by K of L = cost + lam·risk, at a stabilising gain. A user's own law is taken for a Gaussian."""
    problem = load_problem(problem)
    loop = closed_loop(problem, K, exploration)
    if loop is None or not loop.signals.linear.all():
        raise InputError("the gradient needs a stabilising gain and linear constraints")
    lam, by_shape = multipliers(lam, len(problem.constraints)), np.zeros(loop.K.shape)
    by_mean, by_variance = loop.signals.risk_derivatives(loop.mean, loop.variance)
    for i in np.flatnonzero(lam):
        if (found := _tail(problem, loop, int(i))) is not None and found.law is not None:
            by_mean[i], by_variance[i], by_gain = found.slopes(found.integral(REACH), loop.signals.r[i])
            by_shape += lam[i] * by_gain
    return (loop.gradient(1.0, lam * by_mean, lam * by_variance) + by_shape) @ loop.plant.output_matrix.T
