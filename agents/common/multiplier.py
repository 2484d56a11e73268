"""The search for the Lagrange multipliers, from measured risks alone, and the rules that move them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.rewards import size_of_cost, violations

SCHEDULES = ("pi", "paper")  # those that the `schedule` argument takes
PRIMAL_DUAL = "primal-dual"  # the one that `paper=True` chooses
# The relative error in a risk counts up to this, so that a wild start does not wind the integral up.
MAX_ERROR = 0.5
# The integral's slope at zero error is half of this: near delta the risk responds slowly, and needs the push.
SHARPNESS = 6
# A risk this close to its delta, as a share, is within the final back-off's reach.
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


@public(PARTS)
@dataclass
class MultiplierSearch:
    """The multipliers `lam`, and the latest `risk` and `cost` that move them towards those for `delta`.

    `unit` is the least cost seen, which is the size of a usual multiplier. `level` is the rule's own memory.
    """

    delta: Array
    schedule: str = "pi"  # names the rule, unless one is handed to `update`
    unit: float = np.inf
    updates: int = 0
    level: Array = field(default_factory=lambda: np.zeros(1))
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array = field(default_factory=lambda: np.zeros(1))
    cost: float = 0.0  # the latest, which on a slow loop can be far above that of the first steps after a reset
    moves: int = 0  # the updates before which the actor had moved

    def update(self, rollout: Rollout, progress: float, rule: "MultiplierRule | None" = None) -> None:
        """Take in a rollout, after the actor went `progress` of the way to its optimum."""
        self.risk = violations(rollout, len(self.delta)).mean(axis=(1, 2))
        if not rollout.diverged.any():
            self.observe(self.risk, size_of_cost(rollout), progress, rule)

    def observe(self, risk: Array, cost: float, progress: float, rule: "MultiplierRule | None" = None) -> None:
        """The same, from the risks and the cost alone."""
        self.risk, self.cost, self.unit = risk, cost, min(self.unit, cost)
        self.updates, self.moves = self.updates + 1, self.moves + bool(progress)
        self.lam = (rule or RULES[self.schedule]).next_lam(self, progress)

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
        return (mean_risk > self.delta) & (self.lam > self.ceiling / 2 * self.unit)

    @property
    def relative_error(self) -> Array:
        """Each risk's excess as a share of its delta, up to 1."""
        return np.minimum(self.risk / self.delta - 1, 1.0)

    @property
    def ceiling(self) -> float:
        """The largest multiplier worth trying, as a multiple of `unit`."""
        return MAX_LAM * float(np.clip(self.cost / self.unit, 1.0, MAX_COST_RISE))


@public(PARTS)
class MultiplierRule(ABC):
    """How the multipliers move. Subclass it.

    A rule is handed the risks without exploration, which take rollouts of their own. One that is `primal_dual` takes
    no such rollouts, and so has the exploring actor's, as in the paper. Each of its moves starts a new inner solve.
    """

    primal_dual: ClassVar[bool] = False

    @abstractmethod
    def next_lam(self, search: MultiplierSearch, progress: float) -> Array:
        """The multipliers, one for each risk. `progress` is 0 until the actor learns."""


@public(PARTS)
@dataclass(frozen=True)
class PIControl(MultiplierRule):
    """Proportional-integral control of log lam. The proportional part damps the oscillation of the integral alone."""

    proportional: float = 2.0
    integral: float = 1.0

    def next_lam(self, search: MultiplierSearch, progress: float) -> Array:
        error = search.relative_error
        # The integral waits for the actor: were it faster, the two would oscillate.
        level = search.level + self.integral * progress * (np.tanh(SHARPNESS * error) / 2)
        search.level = level = np.clip(level, np.log(MIN_LAM), np.log(search.ceiling))
        proportional = self.proportional * np.clip(error, -MAX_ERROR, MAX_ERROR)
        return search.unit * np.exp(level + proportional) * (level > np.log(MIN_LAM))


@public(PARTS)
@dataclass(frozen=True)
class ClippedAscent(MultiplierRule):
    """`schedule="paper"`: dual ascent on the clipped relative error at every update, with steps that fall as 1/√i.

    The first step is `step_size` times the cost.
    """

    step_size: float = 2.0

    def next_lam(self, search: MultiplierSearch, progress: float) -> Array:
        step = self.step_size * search.relative_error / np.sqrt(search.updates)
        search.level = np.clip(search.level + step, 0.0, search.ceiling)
        return search.unit * search.level


@public(PARTS)
@dataclass(frozen=True)
class DualAscent(MultiplierRule):
    """Algorithm 3: from lam = 0, lam ← max(0, lam + α/√i·(Jc - delta)) after the i-th inner solve.

    An inner solve is `period` updates. The paper gives no α: by default `step_size` is the cost after the first solve
    over delta, so that it does not depend on units.
    """

    step_size: float | None = None
    period: int = 1

    primal_dual: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check.count("period", self.period)
        if self.step_size is not None:
            check.within("step_size", self.step_size, 0, np.inf)

    def next_lam(self, search: MultiplierSearch, progress: float) -> Array:
        i, unfinished = divmod(search.moves, self.period)
        if unfinished or not progress:
            return search.lam + np.zeros_like(search.risk)
        if i == 1:
            search.level = search.cost / search.delta
        alpha = search.level if self.step_size is None else self.step_size
        return np.maximum(0.0, search.lam + alpha / np.sqrt(i) * (search.risk - search.delta))


RULES: dict[str, MultiplierRule] = {"pi": PIControl(), "paper": ClippedAscent(), PRIMAL_DUAL: DualAscent()}
