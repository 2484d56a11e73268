"""Policy iteration on one grid.

A policy is a departure v from the best controller that ignores the limits. In the long run a step then costs what
that controller's does, plus v'Hv, plus the penalties. Only the value of those two is put on the grid. It is bounded,
so a few standard deviations are room enough, and without a penalty the result is exact.
"""

import itertools

import numpy as np
import scipy

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import factor
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.progress import report
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.noise import Gaussian, Recorded

from .grid import Grid

TOLERANCE = 1e-6  # of the cost: an iteration that saves less is the last
MAX_ITERATIONS = 40  # it takes about six
DRAWS = 2**20  # that stand for a law with no quadrature of its own
NORMAL_REACH = 6.5  # standard deviations, beyond which lies a chance of 1e-10
# By the number of inputs to choose: the values of each that are tried first. The best is then refined by halving.
CANDIDATES, HALVINGS = {1: 41, 2: 11}, 10


class PolicyIteration:
    """The best `inputs` at the points of a grid. States and inputs are columns of distances from the set point.

    Departures from the `free` loop are sought along the `directions`. `seed` is for a law that has to be sampled.
    """

    def __init__(
        self, problem: Problem, lam: Array, free: ClosedLoop, directions: Array, grid: Grid, seed: int
    ) -> None:
        self.problem, self.lam, self.free, self.directions, self.grid = problem, lam, free, directions, grid
        draws, weights = _quadrature(problem, seed)
        self._kernel = grid.kernel(draws, weights)
        self._tables = [self._table(i, draws) for i in range(len(lam))]

    def run(self, start: ClosedLoop) -> float:
        """Improve on a loop's inputs until that no longer pays, and return the least cost + lam·risk."""
        states, least = self.grid.states, np.inf
        self.inputs = self._saturated(start.shift[:, None] - start.K @ states)
        for iteration in range(MAX_ITERATIONS):
            report(f"policy iteration {iteration + 1} on a grid of {states.shape[1]:,} points")
            mean, values = self._evaluate(self._step_costs(states, self.inputs))
            self._later = self.grid.expected(values, self._kernel)
            if least - mean <= TOLERANCE * (self.free.cost + mean):
                break
            least, self.inputs = mean, self._improved()
        self._departures = self.inputs - self._free_inputs(states)
        return self.free.cost + mean

    def decide(self, states: Array) -> Array:
        """The inputs between the points.

        The policy can jump, as where a violation becomes worth its penalty, and halfway is then worse than either
        side. So the interpolated departure has to compete with those of the points around.
        """
        between = np.array([self.grid.interpolate(each, states) for each in self._departures])
        departures = np.concatenate([between[:, None], self._departures[:, self.grid.corners(states)]], axis=1)
        inputs = self._saturated((self._free_inputs(states)[:, None] + departures).reshape(len(between), -1))
        totals = self._totals(np.tile(states, departures.shape[1]), inputs).reshape(departures.shape[1:])
        return inputs.reshape(departures.shape)[:, totals.argmin(axis=0), np.arange(states.shape[1])]

    def risks(self) -> Array:
        """The long-run risks under the policy."""
        means = self._next_means(self.grid.states, self.inputs)
        return np.array([self.long_run_mean(self._chance(i, means, self.inputs)) for i in range(len(self.lam))])

    def long_run_mean(self, values: Array) -> float:
        """That of a function of the state, under the policy."""
        return self._evaluate(values.astype(float))[0]

    def _evaluate(self, costs: Array) -> tuple[float, Array]:
        """The long-run mean g and the relative values h, from h + g = costs + E[h'] with g = h at the centre."""
        grid, means, centre = self.grid, self._next_means(self.grid.states, self.inputs), len(costs) // 2

        def left_side(values: Array) -> Array:
            return values + values[centre] - grid.interpolate(grid.expected(values, self._kernel), means)

        operator = scipy.sparse.linalg.LinearOperator((len(costs),) * 2, left_side, dtype=float)
        values, failed = scipy.sparse.linalg.gmres(operator, costs, rtol=TOLERANCE**1.5, restart=300, maxiter=5)
        if failed:
            raise InputError(
                "dynamic programming finds no long run: the loop is too slow, or the inputs cannot hold it"
            )
        return float(values[centre]), values

    def _improved(self) -> Array:
        """The input at each point that costs least, now and later. There may be several local minima."""
        states = self.grid.states
        best, least = self.inputs.copy(), self._totals(states, self.inputs)

        def try_around(centre: Array, reach: Array, count: int) -> None:
            for step in itertools.product(np.linspace(-1, 1, count), repeat=self.directions.shape[1]):
                inputs = self._saturated(centre + np.outer(self.directions @ step, reach))
                is_better = (totals := self._totals(states, inputs)) < least
                best[:, is_better], least[is_better] = inputs[:, is_better], totals[is_better]

        reach = np.sqrt(np.maximum(least - self._later.min(), 0))  # a larger departure costs more than it could save
        try_around(self._free_inputs(states), reach, count := CANDIDATES[self.directions.shape[1]])
        for halving in range(HALVINGS):
            try_around(best.copy(), reach / (count - 1) / 2**halving, 2 if len(self.directions.T) == 1 else 3)
        return best

    def _totals(self, states: Array, inputs: Array) -> Array:
        return self._step_costs(states, inputs) + self.grid.interpolate(self._later, self._next_means(states, inputs))

    def _step_costs(self, states: Array, inputs: Array) -> Array:
        departures, means = inputs - self._free_inputs(states), self._next_means(states, inputs)
        costs = np.sum(departures * (self.free.plant.input_curvature @ departures), axis=0)
        return costs + sum(lam * self._chance(i, means, inputs) for i, lam in enumerate(self.lam) if lam)

    def _free_inputs(self, states: Array) -> Array:
        return self.free.shift[:, None] - self.free.K @ states

    def _next_means(self, states: Array, inputs: Array) -> Array:
        plant = self.free.plant
        return plant.A @ states + plant.B @ inputs + plant.w_mean[:, None]

    def _saturated(self, inputs: Array) -> Array:
        if (limit := self.problem.input_limit) is None:
            return inputs
        return np.clip(inputs, *(limit - self.problem.operating_input)[:, :, None])

    def _chance(self, i: int, means: Array, inputs: Array) -> Array:
        """A constraint's chance of a violation, from the next state's mean and the input."""
        signals, table = self.free.signals, self._tables[i]
        if not signals.linear[i]:
            return self.grid.interpolate(table, means)
        signal = signals.q[i] @ means + signals.r[i] @ inputs
        above, below = signals.upper[i] - signal, signals.lower[i] - signal
        if len(table):
            return 1 - (table.searchsorted(above) - table.searchsorted(below, "right")) / len(table)
        std = np.sqrt(signals.q[i] @ self.free.plant.W @ signals.q[i])
        return scipy.special.ndtr(-above / std) + scipy.special.ndtr(below / std)

    def _table(self, i: int, draws: Array) -> Array:
        """A nonlinear constraint's chance at each point, or a linear one's noise in order. A Gaussian needs none."""
        signals, plant, states = self.free.signals, self.free.plant, self.grid.states
        if not signals.linear[i]:
            rest = np.repeat(plant.operating_input[:, None], states.shape[1], axis=1)
            crossed = plant.constraints[i].violated(states + plant.target[:, None], rest)
            return self.grid.expected(crossed.astype(float), self._kernel)
        if not signals.q[i] @ plant.W @ signals.q[i] > 0:
            return np.zeros(1)
        return np.empty(0) if isinstance(self.problem.noise, Gaussian) else np.sort(signals.q[i] @ draws)


def _quadrature(problem: Problem, seed: int) -> tuple[Array, Array]:
    """Columns that stand for the noise less its mean, and their weights, which only a Gaussian's are not equal."""
    plant, noise = problem.plant, problem.noise
    if isinstance(noise, Gaussian):
        root = factor(plant.W)
        line = np.linspace(-NORMAL_REACH, NORMAL_REACH, round((DRAWS / 8) ** (1 / root.shape[1])))
        normals = np.array(np.meshgrid(*[line] * root.shape[1])).reshape(root.shape[1], -1)
        density = np.exp(-np.sum(normals**2, axis=0) / 2)
        return root @ normals, density / density.sum()
    w = noise.matrix @ noise.samples.T if isinstance(noise, Recorded) else noise.sample(generator(seed), DRAWS)
    w = np.pad(w - w.mean(axis=1, keepdims=True), ((0, plant.n - len(w)), (0, 0)))
    return w, np.full(w.shape[1], 1 / w.shape[1])
