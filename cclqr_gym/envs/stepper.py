"""`Dynamics` for one copy of the plant, where the cost is the number of NumPy calls. Tests compare the two."""

import math
from typing import Any

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.signals import Signals

from .dynamics import Dynamics, checked_action

NOISE_BLOCK = 1024  # steps whose noise is drawn at once, so that the generator's overhead vanishes


def action_list(action: Any, shape: tuple[int, ...]) -> list[float]:
    """`checked_action` as a list, quickly if it is an array of floats."""
    if type(action) is np.ndarray and action.shape == shape and action.dtype.kind == "f":
        values = action.tolist()
        if math.isfinite(sum(values)):
            return values
    return checked_action(action, shape).tolist()


def clipped(values: list[float], low: list[float], high: list[float]) -> list[float]:
    """NumPy's `clip`, for a few floats."""
    return [a if value < a else b if value > b else value for value, a, b in zip(values, low, high)]  # noqa: B905


class Stepper:
    """One matrix product gives the next state, the root of the cost and the linear signals. Floats do the rest."""

    def __init__(self, dynamics: Dynamics) -> None:
        plant, signals = dynamics.plant, Signals(dynamics.plant)
        self.n, self.shape = plant.n, (plant.m,)
        self.z = np.zeros(plant.n + plant.m)
        self.noise: list[Array] = []
        self._drawn_from: np.random.Generator | None = None
        self._q, self._signals_from = signals.q, plant.n + len(dynamics.root)
        signal_rows = signals.q @ dynamics.AB + np.hstack([0 * signals.q, signals.r])
        self._C, limit = plant.C, dynamics.problem.input_limit
        self._bounds = None if limit is None else limit.tolist()
        self._product = np.vstack([dynamics.AB, dynamics.root, signal_rows])
        self._rows = [self._signals_from + i if linear else None for i, linear in enumerate(signals.linear)]
        self.use(dynamics)

    def use(self, dynamics: Dynamics) -> None:
        """Go on with the same plant under other multipliers."""
        self.dynamics = dynamics
        self._limits = list(zip(self._rows, dynamics.plant.constraints, dynamics.lam.tolist(), strict=True))

    def step(
        self, action: Any, rng: np.random.Generator, bound: float
    ) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Gymnasium's step, with noise from `rng`. A state beyond `bound` has diverged."""
        z, n = self.z, self.n
        u = action_list(action, self.shape)
        z[n:] = u if self._bounds is None else clipped(u, *self._bounds)
        if not self.noise or rng is not self._drawn_from:
            self._draw_noise(rng)
        y = self._product.dot(z)
        y += self.noise.pop()
        z[:n] = x = y[:n]
        values = y.tolist()
        cost, diverged = math.hypot(*values[n : self._signals_from]) ** 2, not math.hypot(*values[:n]) < bound
        reward, total, violations = self.dynamics.allowance - cost, 0.0, np.zeros(len(self._limits))
        for i, (row, limit, lam) in enumerate(self._limits):
            if limit.violated(x, z[n:]) if row is None else not limit.lower < values[row] < limit.epsilon:
                reward, total, violations[i] = reward - lam, total + 1, 1
        info = {"cost": total, "violations": violations, "quadratic_cost": cost, "diverged": diverged}
        return x if self._C is None else self._C.dot(x), reward, False, diverged, info

    def _draw_noise(self, rng: np.random.Generator) -> None:
        """What each coming step adds to the product: its disturbance, and the set point's part of the cost."""
        w, self._drawn_from = self.dynamics.disturbances(rng, NOISE_BLOCK), rng
        centre = -self.dynamics.root @ self.dynamics.rest
        self.noise = list(np.hstack([w.T, np.tile(centre, (NOISE_BLOCK, 1)), w.T @ self._q.T]))
