"""A problem restated on a state that is long enough to need no special cases.

Past inputs, an input's last change, the sensors' noise and a controller's memory all become states. Delays, rate
weights and limits on an output or a rate are then an ordinary A, B, quadratic cost and limit on the next state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from cclqr_gym.core.linalg import factor, lyapunov
from cclqr_gym.core.normals import standard_normal
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array

from .constraints import Constraint, OnFirstStates, OutputConstraint, RateConstraint, StateConstraint
from .data import ProblemData
from .filter import Filter
from .noise import Noise


@dataclass(frozen=True)
class Plant:
    """s' = As + Bu + w, read as y = Cs, at a cost of s'Qs + u'Ru + 2s'Nu, all in distances from the set point.

    The state s begins with the problem's own. `constraints` are on s in absolute units.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array
    C: Array | None  # None if the output is the whole of s
    W: Array
    w_mean: Array
    sensor_root: Array  # w is the problem's noise on its states, plus this times standard normals
    target: Array
    operating_input: Array
    constraints: tuple[Constraint, ...]
    # Where s is an estimate, its error adds these to each signal's variance and to the cost, whatever the gain.
    error_variance: Array | float = 0.0
    error_cost: float = 0.0
    integrators: int = 0  # the last states, whose variance has a cost and whose mean has none

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def m(self) -> int:
        return len(self.R)

    @cached_property
    def lqr_gain(self) -> Array:
        """The best gain on s, if s were known and there were no constraints."""
        return lqr_gain(self.A, self.B, self.Q, self.R, self.N)

    @cached_property
    def mean_weight(self) -> Array:
        """The cost's weight on a steady [s; u]."""
        counted = np.r_[np.arange(self.n) < self.n - self.integrators, np.ones(self.m)]
        return np.block([[self.Q, self.N], [self.N.T, self.R]]) * np.outer(counted, counted)

    @cached_property
    def cost_root(self) -> Array:
        """A matrix whose product with [s; u] has the cost for its squared length."""
        if self.N.any():
            return factor(np.block([[self.Q, self.N], [self.N.T, self.R]])).T
        return scipy.linalg.block_diag(factor(self.Q).T, factor(self.R).T)

    @property
    def output_matrix(self) -> Array:
        """C, also where it is the identity."""
        return np.eye(self.n) if self.C is None else self.C

    def observe(self, states: Array) -> Array:
        """The outputs of states whose entries come first."""
        return states if self.C is None else np.tensordot(self.C, states, 1)

    def sample(self, noise: Noise, rng: np.random.Generator, count: int) -> Array:
        """`count` draws of w, as columns, from the problem's noise and the sensors'."""
        w = noise.sample(rng, count)
        if self.n == len(w):
            return w
        longer = self.sensor_root @ standard_normal(rng, self.sensor_root.shape[1], count)
        longer[: len(w)] = w
        return longer

    def with_filter(self, memory: Filter | None) -> "Plant":
        """The plant together with a controller's memory z, and [y; z] for its output."""
        if memory is None:
            return self
        C = self.output_matrix
        drift = memory.advance(memory.start, C @ self.target, self.operating_input) - memory.start
        longer = self.lengthened(np.hstack([memory.G @ C, memory.F]), memory.H, memory.start)
        return replace(longer, C=scipy.linalg.block_diag(C, np.eye(memory.size)), w_mean=np.r_[self.w_mean, drift])

    @cached_property
    def input_curvature(self) -> Array:
        """R + B'PB: what it costs in the long run to stray from LQR's input for a step."""
        K = self.lqr_gain
        P = lyapunov((self.A - self.B @ K).T, self.Q + K.T @ self.R @ K - self.N @ K - K.T @ self.N.T)
        return self.R + self.B.T @ P @ self.B

    def detuned(self, weight: Array | None) -> "Plant":
        """With a further weight on the inputs' variance, which lowers the gain. A steady input costs what it did."""
        if weight is None or not weight.any():
            return self
        detuned = replace(self, R=self.R + weight)
        vars(detuned)["mean_weight"] = self.mean_weight
        return detuned

    def lengthened(self, A_rows: Array, B_rows: Array, rest: Array) -> "Plant":
        """With further states, which have these rows and these values at rest, and no cost, noise or effect."""
        more = len(rest)

        def padded(matrix: Array, rows: int, columns: int) -> Array:
            return np.pad(matrix, ((0, rows), (0, columns)))

        return replace(
            self,
            A=np.vstack([padded(self.A, 0, more), A_rows]),
            B=np.vstack([self.B, B_rows]),
            Q=padded(self.Q, more, more),
            N=padded(self.N, more, 0),
            C=padded(self.output_matrix, 0, more),
            W=padded(self.W, more, more),
            w_mean=np.r_[self.w_mean, np.zeros(more)],
            sensor_root=padded(self.sensor_root, more, 0),
            target=np.r_[self.target, rest],
            constraints=tuple(OnFirstStates(constraint, self.n) for constraint in self.constraints),
        )


def augment(problem: ProblemData, noisy: Sequence[int]) -> Plant:
    """The problem on s = [x; past inputs; changes of inputs; the noise of the `noisy` outputs]."""
    n, m, noisy = problem.n, problem.m, list(noisy)
    rated = sorted({problem.inputs.index(c.of) for c in problem.constraints if isinstance(c, RateConstraint)})
    needs_last = problem.rate_weight.any(axis=0) | np.isin(range(m), rated)
    depths = np.maximum(problem.delay + problem.late_B.any(axis=0), needs_last)
    past = [(i, age) for i in range(m) for age in range(1, depths[i] + 1)]
    first_change, first_noise = n + len(past), n + len(past) + len(rated)
    size = first_noise + len(noisy)
    known = np.eye(size + m)  # each row picks an entry of [s; u]

    def earlier(i: int, age: int) -> Array:
        return known[n + past.index((i, age)) if age else size + i] if age <= depths[i] else 0 * known[0]

    step = np.zeros((size, size + m))
    step[:n, :n] = problem.A
    for i, age in enumerate(problem.delay):
        step[:n] += np.outer(problem.B[:, i] - problem.late_B[:, i], earlier(i, age))
        step[:n] += np.outer(problem.late_B[:, i], earlier(i, age + 1))
    for row, (i, age) in enumerate(past, n):
        step[row] = earlier(i, age - 1)
    changes = np.array([earlier(i, 0) - earlier(i, 1) for i in range(m)])
    step[first_change:first_noise] = changes[rated]

    weight, own = changes.T @ problem.rate_weight @ changes, np.r_[:n, size : size + m]
    weight[np.ix_(own, own)] += np.block([[problem.Q, problem.N], [problem.N.T, problem.R]])
    C = np.hstack([problem.C, np.zeros((len(problem.C), first_noise - n)), np.eye(len(problem.C))[:, noisy]])
    V = problem.sensor_noise[np.ix_(noisy, noisy)]
    root = factor(V) if noisy else V

    def restated(limit: Constraint) -> Constraint:
        if not isinstance(limit, OutputConstraint | RateConstraint):
            return OnFirstStates(limit, n) if size > n else limit
        if isinstance(limit, OutputConstraint):
            return StateConstraint(C[problem.outputs.index(limit.of)], limit.epsilon, lower=limit.lower)
        row = known[first_change + rated.index(problem.inputs.index(limit.of)), :size]
        return StateConstraint(row, limit.epsilon, lower=limit.lower)

    plant = Plant(
        A=step[:, :size].copy(),
        B=step[:, size:].copy(),
        Q=weight[:size, :size].copy(),
        R=weight[size:, size:].copy(),
        N=weight[:size, size:].copy(),
        C=None if np.array_equal(C, np.eye(size)) else C,
        W=scipy.linalg.block_diag(problem.noise.w_covariance, np.zeros((first_noise - n,) * 2), V),
        w_mean=np.r_[problem.noise.w_mean, np.zeros(size - n)],
        sensor_root=np.vstack([np.zeros((first_noise, root.shape[1])), root]),
        target=np.r_[problem.target, [problem.operating_input[i] for i, _ in past], np.zeros(size - first_change)],
        operating_input=problem.operating_input,
        constraints=tuple(map(restated, problem.constraints)),
    )
    if size == n:
        vars(plant)["lqr_gain"] = problem.lqr_gain  # the same equation, which the problem has solved
    return plant
