"""The one definition of a step: saturation, next state, cost, violations and reward."""

import copy
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import lyapunov
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.filter import Filter

# A state this many times the plant's ordinary size has diverged. Its square still fits a float32.
DIVERGENCE = 1e6
# The action space spans at least this many of LQR's deviations. Far more would ruin SB3's rescaling.
ACTION_RANGE = 10


class Dynamics:
    """A problem's step, on columns of states.

    Methods take z = [x; u], the state stacked on the input, so that each is one matrix product. x is the state of
    `plant`: the problem's own, and after it any past inputs, sensor noise and window of past values (`memory`).
    """

    def __init__(self, problem: Problem, lam: Any, memory: Filter | None = None) -> None:
        self.problem, self.plant = problem, problem.plant.with_filter(memory)
        plant, self.n = self.plant, self.plant.n
        self.lam = multipliers(lam, len(problem.constraints))
        self.AB, self.root = np.hstack([plant.A, plant.B]), plant.cost_root
        self.allowance = float(self.lam @ problem.deltas)
        self.rest = np.concatenate([plant.target, plant.operating_input])
        self._rest = self.rest if self.rest.any() else None
        self._drift = plant.target - self.AB @ self.rest
        self._drift[problem.plant.n :] += plant.w_mean[problem.plant.n :]  # the memory's own, which no draw holds

        reduced = problem.reduction.without_integrators
        K = reduced.lqr_gain
        S = lyapunov(reduced.A - reduced.B @ K, reduced.W + np.outer(reduced.w_mean, reduced.w_mean))
        variance = np.trace(S + problem.reduction.error) + np.trace(problem.sensor_noise)
        self.state_scale = float(np.sqrt(variance) + np.abs(plant.target).max()) or 1.0
        self.input_scale = float(np.sqrt(np.abs(np.diag(K @ S @ K.T)).max())) or 1.0
        if memory is not None:  # it holds inputs, whose units may make them far larger than the states
            self.state_scale += self.input_scale

    def with_lam(self, lam: Any) -> "Dynamics":
        """The same plant, with other multipliers in its reward."""
        changed = copy.copy(self)
        changed.lam = multipliers(lam, len(self.lam))
        changed.allowance = float(changed.lam @ self.problem.deltas)
        return changed

    def disturbances(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of all that a step adds to Ax + Bu: the noise, and the drift that a set point implies."""
        w = self.plant.sample(self.problem.noise, rng, count)
        return w + self._drift[:, None] if self._drift.any() else w

    def starts(self, rng: np.random.Generator, count: int, x: Array | None = None) -> Array:
        """Columns of initial states: the given columns of x or else the target, disturbed once, and a past at rest."""
        if x is not None and len(x) == self.n:
            return x.copy()
        states = self.plant.target[:, None] + self.plant.sample(self.problem.noise, rng, count)
        if x is not None:
            states[: len(x)] = x
        return states

    def saturate(self, u: Array) -> None:
        """Clip inputs, in place, to what the actuators can do."""
        if (limit := self.problem.input_limit) is not None:
            np.minimum(np.maximum(u.T, limit[0], out=u.T), limit[1], out=u.T)

    def advance(self, z: Array, w: Array) -> Array:
        """The next state, Ax + Bu + w."""
        return self.AB.dot(z) + w

    def quadratic_cost(self, z: Array) -> Array:
        """The quadratic cost, measured from the set point."""
        y = self.root.dot(z if self._rest is None else (z.T - self._rest).T)
        return np.einsum("ij,ij->j", y, y)

    def violations(self, x_next: Array, u: Array) -> Array:
        """One indicator, 0 or 1, for each constraint."""
        return np.array([constraint.violated(x_next, u) for constraint in self.plant.constraints], dtype=float)

    def reward(self, quadratic_cost: Any, violations: Array) -> Any:
        """-(x'Qx + u'Ru) - Σ lam (indicator - delta)."""
        penalties = self.lam[0] * violations[0] if len(self.lam) == 1 else self.lam.dot(violations)  # BLAS is slower
        penalties += quadratic_cost
        return np.subtract(self.allowance, penalties, out=penalties)

    def divergence_bound(self, start: Array | None = None) -> float:
        """The size of state at which an episode is cut short."""
        return DIVERGENCE * max(self.state_scale, 0.0 if start is None else float(np.abs(start).max()))

    def action_bounds(self) -> Array:
        """The input limits or, with none, a round range that any sensible controller stays inside."""
        if self.problem.input_limit is not None:
            return self.problem.input_limit
        reach = 10.0 ** np.ceil(np.log10(ACTION_RANGE * self.input_scale))
        return self.problem.operating_input + np.array([[-reach], [reach]])


def checked_action(action: Any, shape: tuple[int, ...]) -> Array:
    """An action as finite floats of the given shape."""
    try:
        u = np.asarray(action, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the action must be an array of numbers of shape {shape}") from None
    if u.shape != shape:
        raise InputError(f"the action must have shape {shape}, but has shape {u.shape}")
    if not np.isfinite(u).all():
        raise InputError("the action must be finite, but contains NaN or infinity")
    return u
