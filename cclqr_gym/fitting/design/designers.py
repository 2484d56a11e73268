"""The best controller for the fitted plant, taken for the truth: with the memory that it needs, or with none."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core.errors import InfeasibleError
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import closed_loop, stable_loop
from cclqr_gym.exact.search.gaussian import riccati_design
from cclqr_gym.exact.search.parametrizations import GainParametrization
from cclqr_gym.exact.search.sqp import SQP
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.problem.constraints import Constraint
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

# The shares of a guessed gain that are tried, since a lag or a dead time allows far less than the guess.
SHARES = (*3.0 ** -np.arange(8), 0.0)
STABLE = 1 - 1e-6  # a spectral radius from which a search can start


@dataclass(frozen=True)
class Optimum:
    """A controller, with its Gaussian `risk` at the `limits` that it was made for.

    Unless it is a plain gain, it is LQR with the further weights `of_variance` on the limited signals.
    """

    controller: Controller
    limits: tuple[Constraint, ...]
    risk: Array
    of_variance: Array | None


@dataclass(frozen=True)
class Designer:
    """Designs with memory or, from a stabilising `plain_gain` on the outputs, by a local search without.

    A design is detuned by a further `input_weight` on the inputs' variance, and a `rate_weight` on their changes.
    """

    affine: bool
    plain_gain: Array | None
    input_weight: Array
    rate_weight: Array

    def with_rate(self, problem: Problem) -> Problem:
        if not self.rate_weight.any():
            return problem
        return problem.replace(rate_weight=problem.rate_weight + self.rate_weight)

    def best(self, problem: Problem, *, limited: bool = True) -> Optimum:
        """The cheapest controller within the deltas, or with no limits. Raises `InfeasibleError` if none is found."""
        try:
            return self._best(self.with_rate(problem), None if limited else np.zeros(len(problem.deltas)))
        except np.linalg.LinAlgError:  # a mode on the unit circle that a heavily detuned design all but leaves alone
            raise InfeasibleError("the Riccati equation of the fitted plant is too ill-conditioned") from None

    def _best(self, problem: Problem, lam: Array | None) -> Optimum:
        still = np.zeros((problem.m, problem.m))
        if self.plain_gain is None:
            solution = riccati_design(problem, lam, problem.deltas, self.affine, still, self.input_weight)
            if (loop := closed_loop(problem, controller := solution.controller(problem))) is None:
                raise np.linalg.LinAlgError("round-off has made the loop unstable")
            by_variance = loop.signals.risk_derivatives(loop.mean, loop.variance)[1]
            return Optimum(controller, problem.constraints, loop.risk, np.maximum(solution.lam * by_variance, 0.0))
        plant = problem.plant.detuned(self.input_weight)
        search = SQP(GainParametrization(plant, still, [self.plain_gain], plant.output_matrix, self.affine))
        loop = (search.constrained(problem.deltas, None)[0] if lam is None else search.penalised(lam)).loop
        if lam is None and (loop.risk > problem.deltas).any():
            raise InfeasibleError("no plain gain is within the deltas")
        K = loop.K @ plant.output_matrix.T  # the outputs are states
        offset = problem.operating_input + K @ problem.output_target + loop.shift
        return Optimum(Controller.for_problem(problem, K, offset), problem.constraints, loop.risk, None)


def plain_start(problem: Problem, outline: Problem, model: Model) -> Array:
    """A gain on the outputs alone that stabilises the fitted plant. Raises `InfeasibleError` if none is found."""
    plant, record, p = problem.plant, model.record, outline.n
    unit, rows = record.std[p : p + outline.m, None] / record.std[:p], record.values[model.rows]
    guesses = [-unit * np.linalg.lstsq(rows[:, :p], rows[:, p : p + outline.m])[0].T]  # the log's own feedback
    with suppress(np.linalg.LinAlgError):  # the plant as if each of its lags were over within a step
        guesses.append(lqr_gain(model.A, model.B, outline.Q, outline.R + outline.rate_weight))

    def radius(K: Array) -> float:
        return spectral_radius(plant.A - plant.B @ K @ plant.output_matrix)

    def cost(K: Array) -> float:
        loop = stable_loop(plant, K @ plant.output_matrix, np.zeros(plant.m), np.zeros((plant.m, plant.m)))
        return np.inf if loop is None else loop.cost

    gains = [share * guess for guess in guesses for share in SHARES]
    if not any(radius(K) < STABLE for K in gains):
        start = (min(gains, key=radius) / unit).ravel()
        found = scipy.optimize.minimize(lambda x: radius(unit * x.reshape(unit.shape)), start, method="Powell")
        gains = [unit * found.x.reshape(unit.shape)]
    if not (gains := [K for K in gains if radius(K) < STABLE]):
        raise InfeasibleError("found no gain without memory that stabilises the fitted plant. Leave out --no-memory")
    return min(gains, key=cost)
