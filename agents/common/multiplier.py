"""The search for the Lagrange multipliers (Algorithm 3), from measured risks alone."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.rewards import size_of_cost, violations

SCHEDULES = ("pi", "paper")
# The gains of the control of log lam. The proportional part damps the oscillation of the integral alone.
PROPORTIONAL, INTEGRAL = 2.0, 1.0
# The relative error in a risk counts up to this, so that a wild start does not wind the integral up.
MAX_ERROR = 0.5
# The integral's slope at zero error is half of this: near delta the risk responds slowly, and needs the push.
SHARPNESS = 6
# The first step of the paper's schedule, in units of the cost, which is the size of a usual multiplier.
PAPER_STEP = 2
# A risk this close to its delta, as a share, is within the final trim's reach.
SETTLED = 0.05
# So is one whose distance from delta is worth no more than this share of the cost.
SETTLED_COST = 0.03
# Below this share of the cost, a multiplier hardly moves the gain.
NEGLIGIBLE = 0.1
# Exploration may widen a constraint's signal by this factor. Beyond it, the penalties say little of the gain.
WIDENING = 1.3
# The range of a multiplier, as a share of the cost. At the low end its constraint counts as slack.
MIN_LAM, MAX_LAM = 1e-5, 1e3
MAX_COST_RISE = 30  # by which a cost that rises with its multiplier may lift that range, or it would run away


@dataclass
class MultiplierSearch:
    """Moves each multiplier until the risk without exploration is its delta.

    Multipliers are measured in units of the cost, so there is no step size to tune. "pi" is
    proportional-integral control of log lam. "paper" is dual ascent with steps that fall as i^(-1/2).
    """

    delta: Array
    schedule: str = "pi"
    unit: float = np.inf
    updates: int = 0
    level: Array = field(default_factory=lambda: np.zeros(1))
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array = field(default_factory=lambda: np.zeros(1))
    cost: float = 0.0  # the latest, which on a slow loop can be far above that of the first steps after a reset

    def update(self, rollout: Rollout, progress: float) -> None:
        """Take in a rollout without exploration, after the actor went `progress` of the way to its optimum."""
        self.risk = violations(rollout, len(self.delta)).mean(axis=(1, 2))
        if not rollout.diverged.any():
            self.observe(self.risk, size_of_cost(rollout), progress)

    def observe(self, risk: Array, cost: float, progress: float) -> None:
        """The same, from the risks and the cost alone."""
        # The start can cost many times the optimum, so the unit is the least cost seen.
        self.risk, self.cost = risk, cost
        self.unit = min(self.unit, self.cost)
        error = np.clip(self.risk / self.delta - 1, -1.0, 1.0)
        self.updates += 1
        if self.schedule == "paper":
            self.level = np.clip(self.level + PAPER_STEP * error / np.sqrt(self.updates), 0.0, self._top)
            self.lam = self.unit * self.level
        else:
            # The integral waits for the actor: were it faster, the two would oscillate.
            error, push = np.clip(error, -MAX_ERROR, MAX_ERROR), np.tanh(SHARPNESS * error) / 2
            self.level = np.clip(self.level + INTEGRAL * progress * push, np.log(MIN_LAM), np.log(self._top))
            self.lam = self.unit * np.exp(self.level + PROPORTIONAL * error) * (self.level > np.log(MIN_LAM))

    def exploration_dominates(self, exploring_risk: Array) -> bool:
        """Whether exploration, and not the plant's own noise, is causing the violations."""
        distance = -scipy.special.ndtri(np.maximum(self.risk, self.delta))
        return bool((exploring_risk > scipy.special.ndtr(-distance / WIDENING))[distance > 0].any())

    def has_settled(self, mean_risk: Array) -> bool:
        """Whether each risk is near its delta, or below it with next to no multiplier."""
        excess = mean_risk - self.delta
        is_near = (np.abs(excess) < SETTLED * self.delta) & (self.lam * np.abs(excess) <= SETTLED_COST * self.cost)
        is_slack = (excess < 0) & (self.lam < NEGLIGIBLE * self.unit)
        return bool((is_near | is_slack).all())

    def is_out_of_reach(self, mean_risk: Array) -> Array:
        """Which risks stay above their deltas under the largest multiplier."""
        return (mean_risk > self.delta) & (self.lam > self._top / 2 * self.unit)

    @property
    def _top(self) -> float:
        return MAX_LAM * float(np.clip(self.cost / self.unit, 1.0, MAX_COST_RISE))
