"""One point of NPG's path."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.agents.common.multiplier import MultiplierSearch

from .averaging import IterateAverage
from .curvature import Curvature
from .update import Update

# A multiplier moves for longer than the gradient shows, so with one, early iterates are worth less.
POWER, POWER_WITH_MULTIPLIER = 1, 3


@dataclass
class Iterate:
    """All that an update changes, and that is taken back with it."""

    actor: Actor
    curvature: Curvature
    average: IterateAverage
    search: MultiplierSearch | None
    correlation_time: float = 1.0
    exploration_scale: float = 1.0  # the share of the affordable exploration that is used

    @classmethod
    def first(cls, actor: Actor, search: MultiplierSearch | None) -> "Iterate":
        """The start of a run."""
        average = IterateAverage(POWER, True) if search is None else IterateAverage(POWER_WITH_MULTIPLIER, False)
        return cls(actor, Curvature(np.zeros((len(actor.weights),) * 2)), average, search)

    def observe_correlation_time(self, measured: float) -> None:
        """Follow a rise at once, and a fall by halves: to take a loop for faster than it is would be unsafe."""
        self.correlation_time = max(measured, float(np.sqrt(self.correlation_time * measured)))

    def add_to_average(self, update: Update) -> None:
        """Average in the actor that collected a batch, with what was measured of it."""
        values = {"weights": update.actor.weights, "gradient": update.estimate.gradient}
        if self.search is not None:
            values |= {"lam": self.search.lam, "risk": self.search.risk}
        self.average.add(update.batch.size, update.reward, update.estimate.error, **values)

    def copy(self) -> "Iterate":
        # Shallow copies will do: the parts replace their arrays, and never write into them.
        return replace(self, average=copy(self.average), search=copy(self.search))
