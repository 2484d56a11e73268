"""Reduce any problem to one whose state is fully measured, and turn a design for that into a controller.

The Kalman filter's estimate is a fully measured plant that the innovations drive, and its error adds a fixed
variance to each signal and a fixed cost. Past inputs and integrators are states that the controller knows exactly.
This serves design only: under noise that is not Gaussian the innovations are not independent.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cclqr_gym.core.linalg import lyapunov
from cclqr_gym.core.validation import Array

from .constraints import OutputConstraint
from .data import ProblemData
from .filter import Filter
from .memory.kalman import kalman
from .memory.windup import anti_windup
from .plant import Plant, augment


class Reduction:
    """`plant` has the state e = [estimate of x; past inputs; their changes; estimates of sensors' noise; integrators].

    In distances from the set point, e = `estimate`·[y; z]. The memory z has the prediction of x, unless the
    measurements give x exactly, and the past inputs, their changes and the integrators.
    """

    def __init__(self, problem: ProblemData) -> None:
        self.n, self.output_target, self.input_limit = problem.n, problem.output_target, problem.input_limit
        integrated = [problem.outputs.index(name) for name in problem.integral]
        limited = [problem.outputs.index(c.of) for c in problem.constraints if isinstance(c, OutputConstraint)]
        self.exact = not problem.sensor_noise.any() and problem.measures_every_state
        noisy = [] if self.exact else sorted({*integrated, *limited})
        self.physical = augment(problem, noisy)  # its state is the truth that e estimates, but for the integrators
        self.without_integrators, self.error = self.physical, np.zeros_like(self.physical.A)
        gain = np.linalg.pinv(problem.C) if self.exact else self._add_filter(problem, noisy)
        self.plant = self.with_integrators(self.without_integrators, problem)

        n, p, first_noise = problem.n, len(problem.C), self.physical.n - len(noisy)
        self._remembered = np.r_[n if self.exact else 0 : first_noise, self.physical.n : self.plant.n]
        measurement, state = np.split(np.eye(p + self.plant.n), [p])
        prediction = 0 * state[:n] if self.exact else state[:n]
        x = prediction + gain @ (measurement - problem.C @ prediction)
        parts = x, state[n:first_noise], (measurement - problem.C @ x)[noisy], state[self.physical.n :]
        self.estimate = np.vstack(parts)[:, np.r_[:p, p + self._remembered]]
        self._step = self.plant.A @ self.estimate
        for row, output in enumerate(integrated, self.physical.n):  # of the measurement itself, to the last digit
            self._step[row] = (measurement[output] + state[row])[np.r_[:p, p + self._remembered]]

    @staticmethod
    def with_integrators(plant: Plant, problem: ProblemData) -> Plant:
        """A plant with the integrators that the problem's `integral` asks for, and their weights."""
        if not (count := len(problem.integral)):
            return plant
        integrated = plant.output_matrix[[problem.outputs.index(name) for name in problem.integral]]
        longer = plant.lengthened(np.hstack([integrated, np.eye(count)]), np.zeros((count, plant.m)), np.zeros(count))
        weights = np.r_[np.zeros(plant.n), [*problem.integral.values()]]
        return replace(longer, Q=longer.Q + np.diag(weights), integrators=count)

    def memory(self, drift: Any = 0.0) -> Filter | None:
        """The filter that keeps z. `drift` is what an offset adds to e in a step, by moving the integrators' aim."""
        if not len(rows := self._remembered):
            return None
        (G, F), H = np.hsplit(self._step[rows], [len(self.output_target)]), self.plant.B[rows]
        start = self.plant.target[rows]
        at_rest = start - F @ start - G @ self.output_target - H @ self.plant.operating_input
        return Filter(F, G, H, at_rest + (self.plant.w_mean + drift)[rows], start)

    def realise(self, K: Array, shift: Any, drift: Any) -> tuple[Array, Array, Filter | None]:
        """The gain on [y; z], the offset and the memory of the design u = -Ke + shift."""
        gain, memory = K @ self.estimate, self.memory(drift)
        rest = np.r_[self.output_target, self.plant.target[self._remembered]]
        offset = self.plant.operating_input + gain @ rest + shift
        if memory is None:
            return gain, offset, None
        gain, memory = _without_idle_states(gain, memory)
        if self.plant.integrators and memory is not None:
            remedy = anti_windup(self.plant, K)
            gain, memory = remedy.added(gain, offset, memory, self.input_limit)
        return gain, offset, memory

    def _add_filter(self, problem: ProblemData, noisy: list[int]) -> Array:
        """Let the innovations drive the plant in the place of its noise, and return the filter's gain."""
        plant, n, C = self.physical, problem.n, problem.C
        usual = np.diag(lyapunov(problem.A - problem.B @ problem.lqr_gain, problem.noise.w_covariance))
        found = kalman(problem.A, C, problem.noise.w_covariance, problem.sensor_noise, usual)
        known = np.zeros((plant.n - n - len(noisy), 1))
        # A measurement is known, so the error in its noise's estimate cancels the error in the state's.
        drives = np.vstack([found.gain, known.repeat(len(C), 1), (np.eye(len(C)) - C @ found.gain)[noisy]])
        error_map = np.vstack([np.eye(n), known.repeat(n, 1), -C[noisy]])
        self.error = error_map @ found.error @ error_map.T
        weights = (constraint.weights(plant.n, plant.m) for constraint in plant.constraints)
        self.without_integrators = replace(
            plant,
            W=drives @ found.innovation @ drives.T,
            error_variance=np.array([max(pair[0] @ self.error @ pair[0], 0.0) if pair else 0.0 for pair in weights]),
            error_cost=float(np.sum(plant.Q * self.error)),
        )
        return found.gain


def _without_idle_states(gain: Array, memory: Filter) -> tuple[Array, Filter | None]:
    """Drop the entries of z that never reach the input."""
    p = memory.G.shape[1]
    used = gain[:, p:].any(axis=0)
    while (more := used | memory.F[used].any(axis=0)).sum() > used.sum():
        used = more
    parts = memory.F[np.ix_(used, used)], memory.G[used], memory.H[used], memory.drift[used], memory.start[used]
    return gain[:, np.r_[np.ones(p, dtype=bool), used]], Filter(*parts) if used.any() else None
