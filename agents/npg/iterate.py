"""One point of NPG's path."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.agents.common.estimation.gradient import under_moments
from cclqr_gym.agents.common.estimation.smoothing import SmoothedRisks
from cclqr_gym.agents.common.logger import search_scalars
from cclqr_gym.agents.common.multiplier import MultiplierRule, MultiplierSearch
from cclqr_gym.core import validation as check
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import correlation_time
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import penalised, unpenalised

from .averaging import SIGNIFICANT, IterateAverage
from .curvature import Curvature
from .update import Update

# A multiplier moves for longer than the gradient shows, so with one, early iterates are worth less.
POWER, POWER_WITH_MULTIPLIER = 1, 3
FAR = 0.1  # of the cost, as a predicted improvement
# A gradient's noise grows with the loop's correlation time, and the noise that a step may have falls with it. So beyond
# this time the exploration's cost grows as the square, up to what single precision can carry.
FAST_LOOP, MAX_WIDENING = 3.0, 1e4
# A mean needs fewer samples than a gradient, unless wide exploration has made that precise.
EVALUATION_SHARE, MAX_EVALUATION_RISE = 0.5, 4
# The multiplier takes at least this many correlation times to go its whole way, since the risk lags it.
MULTIPLIER_LAG = 4


@public(PARTS)
@dataclass
class Iterate:
    """All that an update changes, and that is taken back with it: the `actor`, the multipliers' `search`, and so on."""

    actor: Actor
    curvature: Curvature
    average: IterateAverage
    search: MultiplierSearch | None
    correlation_time: float = 1.0
    exploration_scale: float = 1.0  # the share of the affordable exploration that is used
    risks: SmoothedRisks | None = None  # where these stand in for the indicators, exploration may be wide
    plain_return: float = -np.inf  # the actor's without exploration, which is measured where that is wide

    @classmethod
    def first(cls, actor: Actor, search: MultiplierSearch | None, risks: SmoothedRisks | None) -> "Iterate":
        """The start of a run."""
        is_fixed = search is None and risks is None
        average = IterateAverage(POWER, True) if is_fixed else IterateAverage(POWER_WITH_MULTIPLIER, False)
        return cls(actor, Curvature(np.zeros((len(actor.weights),) * 2)), average, search, risks=risks)

    @property
    def widening(self) -> float:
        """The multiple of the usual exploration's cost that suits the loop."""
        return 1.0 if self.risks is None else float(np.clip((self.correlation_time / FAST_LOOP) ** 2, 1, MAX_WIDENING))

    @property
    def usual_exploration(self) -> Array:
        assert self.actor.exploration is not None
        return self.actor.exploration / np.sqrt(self.widening)

    @property
    def evaluation_share(self) -> float:
        """The samples that measure the risks, for each that measures the gradient."""
        return EVALUATION_SHARE * min(self.widening, MAX_EVALUATION_RISE)

    def rewards(self, rollout: Rollout) -> Array:
        """Each step's reward, under the search's multipliers if there are any."""
        return rollout.rewards if self.search is None else penalised(rollout, self.search.lam)

    def scalars(self, rollout: Rollout) -> dict[str, Any]:
        """The curves of a rollout. The return is the paper's, which pays lam·delta back."""
        search, costs = self.search, rollout.quadratic_costs
        risk = None if rollout.violations is None else rollout.violations.mean(axis=(1, 2))
        if search is None:
            reward = rollout.rewards.mean()
        else:
            reward = unpenalised(rollout).mean() - np.sum(search.lam * (risk - search.delta))
        cost = None if costs is None else costs.mean()
        return search_scalars(search) | {"rollout/return": reward, "rollout/cost": cost, "rollout/risk": risk}

    def move(self, step: Array, batch: Batch) -> None:
        """Take a step that is in the batch's whitened coordinates."""
        if not np.isfinite(step).all():
            raise InputError("the step is not finite; check the rewards' size, and any part of your own")
        self.actor = self.actor.moved(self.actor.exploration @ step @ batch.to_weights)

    def move_multipliers(self, rule: MultiplierRule, rollout: Rollout, progress: float) -> None:
        """By a rollout's risks, after the actor went `progress` of the way to its optimum."""
        assert self.search is not None
        before, by_plant = self.search.lam, len(rollout.rewards) / (MULTIPLIER_LAG * self.correlation_time)
        self.search.update(rollout, min(progress, by_plant), rule)
        lam = self.search.lam = check.vector("the rule's lam", self.search.lam, len(self.search.risk), repeat=True)
        if rule.primal_dual and (lam != before).any():
            self.average.forget_returns()

    def stretch_exploration(self, stretch: Array | float, largest: Array) -> None:
        """Multiply the exploration, or by less if that would take it beyond the `largest` on some input."""
        exploration = self.actor.exploration
        assert exploration is not None
        matrix = np.dot(stretch, np.eye(len(exploration)))
        if not (np.isfinite(matrix).all() and np.linalg.det(matrix)):
            raise InputError("the exploration rule gave a stretch that is zero or not finite")
        matrix *= min(1.0, (largest / np.linalg.norm(exploration @ matrix, axis=1)).min())
        self.actor = replace(self.actor, exploration=exploration @ matrix)
        self.curvature = self.curvature.stretched(matrix)

    def observe_correlation_time(self, batch: Batch) -> None:
        """Follow a rise at once, and a fall by halves: to take a loop for faster than it is would be unsafe."""
        measured = batch.correlation_time if self.risks is None else correlation_time(batch.decay[0])
        if batch.rollout.stepped and (ends := batch.rollout.done.sum()):  # nothing is remembered beyond a reset
            measured = min(measured, float(batch.size / ends))
        self.correlation_time = max(measured, float(np.sqrt(self.correlation_time * measured)))

    def add_to_average(self, update: Update, sampled_return: float, cost: float) -> None:
        """Average in the actor that collected a batch, with what was measured of it."""
        estimate = update.estimate
        if self.risks is not None:
            estimate = under_moments(estimate, update.batch, self.risks.moments)
            # Iterates that are this far from their optimum would weigh on the average for long.
            signal = np.sum(estimate.gradient**2) - estimate.gradient.size * (SIGNIFICANT * estimate.error) ** 2
            self.average.transient = bool(signal > 4 * self.curvature.principal()[0].mean() * FAR * cost)
        values = {"weights": update.actor.weights, "gradient": estimate.gradient}
        if self.search is not None:
            values |= {"lam": self.search.lam, "risk": self.search.risk}
        elif self.risks is not None:  # with a delta, the final back-off removes what wandering there is
            from_mean = update.actor.weights - self.average.means.get("weights", update.actor.weights)
            values["scatter"] = np.array(self.loss(from_mean, self.risks.moments))
        self.average.add(update.batch.size, sampled_return, estimate.error, **values)

    def loss(self, change: Array, moments: Array) -> float:
        """What a change of the best weights would cost, where the regressors have these second moments."""
        assert self.actor.exploration is not None
        step = np.linalg.solve(self.actor.exploration, change)
        return abs(float(np.sum(self.curvature.matrix @ step * (step @ moments))))

    def copy(self) -> "Iterate":
        # Shallow copies will do: the parts replace their arrays, and never write into them.
        return replace(self, average=copy(self.average), search=copy(self.search))
