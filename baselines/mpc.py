"""Scenario-based model predictive control."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym import Filter
from cclqr_gym.core import validation as check
from cclqr_gym.core.linalg import factor
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.optimum import require_linear
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.filter import at_rest

from .base import FixedPolicy
from .planner import Planner

# A large batch is planned in parts that hold about this many numbers, so that they stay in the cache.
CHUNK = 2**16
# The planner's matrices grow as the horizon squared, and a decision would take hours well before these.
MAX_SCENARIOS, MAX_HORIZON = 100_000, 2000
AT_LIMIT = 1e-6  # of an input's range: the planner reaches a limit only to within its tolerance
# Without a stream of its own, a policy seeded like its environment would draw the very noise that is to come.
STREAM = int.from_bytes(b"MPC")


class ScenarioMPC(FixedPolicy):
    """At each step, draw noise scenarios, find the plan that is best over them, and apply its first input.

    Schildbach, Fagiano, Frei and Morari, "The scenario approach for stochastic model predictive control
    with bounds on closed-loop constraint violations" (2014), with a penalty on each violation as in Naha and
    Dey. The indicator is not relaxed: branch and bound finds the optimum within `input_limit`.

    There is no terminal cost, so a horizon that is short for the plant need not stabilise it. The problem's
    deltas play no part, and `deterministic` none either: every decision draws new scenarios.
    With sensors it plans from the Kalman filter's estimate, and each scenario has its own error in that.

    Args:
        problem: A name, a path, a `Problem` or an environment, with linear constraints and any noise.
        lam: The multiplier, the penalty for a violation: one for every constraint, or one for each.
        scenarios: How many noise sequences share the plan.
        horizon: The steps in the plan, after the longest delay.
        seed: Seeds the scenarios.
        node_limit: A search stops after this many nodes, and the best plan so far is used.

    Attributes:
        decisions: How many inputs have been chosen.
        node_limit_hits: How many of those came from a search that stopped short of proving its optimum.
    """

    def __init__(
        self,
        problem: Any = "uav",
        lam: ArrayLike = 10.0,
        *,
        scenarios: int = 20,
        horizon: int = 5,
        seed: int | None = None,
        node_limit: int = 100_000,
    ) -> None:
        super().__init__(problem, lam=lam, scenarios=scenarios, horizon=horizon, seed=seed, node_limit=node_limit)
        require_linear(self.problem, "scenario MPC")
        self.lam = multipliers(lam, len(self.problem.constraints))
        self.scenarios = check.count("scenarios", scenarios, 1, MAX_SCENARIOS)
        self.horizon = check.count("horizon", horizon, 1, MAX_HORIZON)
        steps = self.horizon + int(self.problem.delay.max())
        self.planner = Planner(self.problem, self.lam, steps, check.count("node_limit", node_limit))
        reduction = self.problem.reduction
        self._memory = reduction.memory()
        self._error_root = np.pad(factor(reduction.error), ((0, reduction.plant.integrators), (0, 0)))
        entropy = None if seed is None else check.count("seed", seed, 0)
        self.rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(STREAM,)))
        self.decisions = self.node_limit_hits = 0

    @property
    def filter(self) -> Filter | None:
        return self._memory

    def draw_scenarios(self, batch: int) -> Array:
        """Noise from the problem's own law, and the sensors': batch x scenarios x steps x the planner's states."""
        count, reduction = batch * self.scenarios * self.planner.horizon, self.problem.reduction
        w = np.zeros((reduction.plant.n, count))
        w[: reduction.physical.n] = reduction.physical.sample(self.problem.noise, self.rng, count)
        return w.T.reshape(batch, self.scenarios, self.planner.horizon, -1)

    def draw_states(self, known: Array) -> Array:
        """For each row of [measurement, memory], the estimate, with a draw of any error in it for each scenario."""
        reduction, rest = self.problem.reduction, at_rest(self.problem.output_target, self._memory)
        x = reduction.plant.target + (known - rest) @ reduction.estimate.T
        if not self._error_root.size:
            return x
        errors = self.rng.standard_normal((len(x), self.scenarios, self._error_root.shape[1]))
        return x[:, None] + errors @ self._error_root.T

    def advance(self, z: Array, y: Array, u: Array) -> Array:
        following, plant = super().advance(z, y, u), self.problem.reduction.plant
        if plant.integrators and (limit := self.problem.input_limit) is not None:
            # Against windup, the integrators go on only in the directions that an input with room can serve.
            integrators = slice(-plant.integrators, None)
            effect = plant.lqr_gain[:, integrators] * np.sqrt(np.diag(plant.R))[:, None]
            step, near = (following - z)[:, integrators], AT_LIMIT * (limit[1] - limit[0])
            asked = -step @ effect.T
            is_blocked = ((u >= limit[1] - near) & (asked > 0)) | ((u <= limit[0] + near) & (asked < 0))
            served = np.einsum("bi,ij,ik->bjk", ~is_blocked, effect, effect)
            kept = np.linalg.solve(served + AT_LIMIT**2 * effect.T @ effect, served @ step[..., None])[..., 0]
            held = z[:, integrators] + kept
            following[:, integrators] = np.where(is_blocked.any(axis=1, keepdims=True), held, following[:, integrators])
        return following

    def act(self, known: Array, deterministic: bool) -> Array:
        x = self.draw_states(known)
        u = np.empty((len(x), self.problem.m))
        chunk = max(CHUNK // (self.scenarios * self.planner.horizon * x.shape[-1]), 1)
        for first in range(0, len(x), chunk):
            part = x[first : first + chunk]
            plans, proven = self.planner.plan(part, self.draw_scenarios(len(part)))
            u[first : first + chunk] = plans[:, 0]
            self.node_limit_hits += len(part) - int(np.count_nonzero(proven))
        self.decisions += len(x)
        return u
