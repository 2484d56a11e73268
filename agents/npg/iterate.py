"""One point of NPG's path."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym.agents.common.estimation.gradient import under_moments
from cclqr_gym.agents.common.estimation.smoothing import SmoothedRisks
from cclqr_gym.agents.common.multiplier import MultiplierSearch
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batch import Batch, correlation_time
from cclqr_gym.sampling.rewards import charged_lam, penalised, unpenalised

from .averaging import SIGNAL, IterateAverage
from .curvature import Curvature
from .update import Update

# A multiplier moves for longer than the gradient shows, so with one, early iterates are worth less.
POWER, POWER_WITH_MULTIPLIER = 1, 3
FAR = 0.1  # of the cost, still to be saved
# A gradient's noise grows with the loop's correlation time, and the noise that a step may have falls with it. So beyond
# this time the exploration's cost grows as the square, up to what single precision can carry.
FAST_LOOP, MAX_WIDENING = 3.0, 1e4
# A mean needs fewer samples than a gradient, unless wide exploration has made that precise.
EVALUATION_SHARE, MAX_EVALUATION_RISE = 0.5, 4


@dataclass
class Iterate:
    """All that an update changes, and that is taken back with it."""

    actor: Actor
    curvature: Curvature
    average: IterateAverage
    search: MultiplierSearch | None
    correlation_time: float = 1.0
    exploration_scale: float = 1.0  # the share of the affordable exploration that is used
    risks: SmoothedRisks | None = None  # where these stand in for the indicators, exploration may be wide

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
        """What the actor is to raise."""
        if self.risks is None:
            return rollout.rewards if self.search is None else penalised(rollout, self.search.lam)
        lam = charged_lam(rollout) if self.search is None else self.search.lam
        return unpenalised(rollout) - self.risks.values(rollout, lam)

    def observe_correlation_time(self, batch: Batch) -> None:
        """Follow a rise at once, and a fall by halves: to take a loop for faster than it is would be unsafe."""
        measured = batch.correlation_time if self.risks is None else correlation_time(batch.decay[0])
        if batch.rollout.stepped and (ends := batch.rollout.done.sum()):  # nothing is remembered beyond a reset
            measured = min(measured, float(batch.size / ends))
        self.correlation_time = max(measured, float(np.sqrt(self.correlation_time * measured)))

    def add_to_average(self, update: Update, cost: float) -> None:
        """Average in the actor that collected a batch, with what was measured of it."""
        estimate = update.estimate
        if self.risks is not None:
            estimate = under_moments(estimate, update.batch, self.risks.moments)
            # Iterates that are this far from their optimum would weigh on the average for long.
            signal = np.sum(estimate.gradient**2) - SIGNAL * estimate.gradient.size * estimate.error**2
            self.average.transient = bool(signal > 4 * self.curvature.principal()[0].mean() * FAR * cost)
        values = {"weights": update.actor.weights, "gradient": estimate.gradient}
        if self.search is not None:
            values |= {"lam": self.search.lam, "risk": self.search.risk}
        elif self.risks is not None:  # with a delta, the final trim removes what wandering there is
            from_mean = update.actor.weights - self.average.means.get("weights", update.actor.weights)
            values["scatter"] = np.array(self._loss(from_mean, self.risks))
        self.average.add(update.batch.size, update.reward, estimate.error, **values)

    def _loss(self, change: Array, risks: SmoothedRisks) -> float:
        """What a change of the best weights would cost."""
        assert self.actor.exploration is not None
        step = np.linalg.solve(self.actor.exploration, change)
        return abs(float(np.sum(self.curvature.matrix @ step * (step @ risks.moments))))

    def copy(self) -> "Iterate":
        # Shallow copies will do: the parts replace their arrays, and never write into them.
        return replace(self, average=copy(self.average), search=copy(self.search))
