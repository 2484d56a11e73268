"""Fresh runs of controllers that are near one another, with a burn-in that follows the slowest of them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.base import Sampler, correlation_time
from cclqr_gym.sampling.residuals import Residuals
from cclqr_gym.sampling.rewards import violations

from .budget import COCHRAN, RULE_OF_THREE, Budget
from .estimate import BURN_IN, MAX_BURN_IN, MIN_BURN_IN, REPLICAS, Estimate, burn_in_for, estimates, replicas_for
from .intervals import SURE
from .pilot import batch_of

# The least steps of a measurement: fewer show nothing of a risk, and so many cheap ones take only a moment.
MIN_STEPS, MIN_CHEAP_STEPS = 2000, 1e6


class Experiment:
    """`time` is the loop's correlation time as far as it is known, and `arrival` the steps of a cold start."""

    def __init__(self, sampler: Sampler, delta: Array, budget: Budget, time: float, arrival: int = 0) -> None:
        self.sampler, self.delta, self.budget = sampler, delta, budget
        self.correlation_time, self._arrival, self._first = time, arrival, sampler.taken
        self._is_measured = False
        self._copies = REPLICAS if sampler.is_cheap else sampler.copies  # the fewest that a run may have

    @property
    def left(self) -> float:
        """Of the budget's steps."""
        return self.budget.most - (self.sampler.taken - self._first)

    @property
    def burn_in(self) -> int:
        """What the loop needs or, if that cannot be afforded, one after which nothing will be claimed."""
        return min(burn_in_for(self.correlation_time, self._arrival), math.ceil(self.budget.longest / self._copies))

    @property
    def shortest(self) -> float:
        """The steps of a measurement whose replicas are long enough to show its error."""
        usual = max(MIN_STEPS, min(MIN_CHEAP_STEPS, self.budget.longest / 16) * self.sampler.is_cheap)
        replicas = math.ceil(REPLICAS / self._copies) * self._copies
        return min(max(usual, replicas * BURN_IN * self.correlation_time), self.budget.most / 2)

    @property
    def rarity(self) -> float:
        """The steps from one rare, large disturbance to the next. One that was seen only once may be far rarer."""
        return min(self.sampler.rarity, self.budget.learned)

    @property
    def shortest_test(self) -> float:
        """One that also meets what learning met. For rare disturbances it exceeds the budget, if need be."""
        learned = self.budget.learned
        like_learning = min(math.inf if self.sampler.is_cheap else learned, MIN_CHEAP_STEPS, self.budget.longest)
        return max(self.shortest, like_learning, min(COCHRAN * self.rarity, RULE_OF_THREE * learned))

    @contextmanager
    def watching(self, is_needed: bool) -> Iterator[Residuals]:
        """The residuals of the steps that are taken within, apart from those of learning."""
        own, usual = Residuals(), self.sampler.residuals
        self.sampler.residuals = own if is_needed else None
        try:
            yield own
        finally:
            self.sampler.residuals = usual

    def measure(self, policy: Any, steps: float) -> Estimate:
        return next(self.estimates(policy, steps))

    def estimates(self, policy: Any, steps: float) -> Iterator[Estimate]:
        """Of one run, as it doubles. It starts again if the loop proves too slow for its burn-in."""
        while True:
            self.sampler.resize(replicas_for(steps, self.burn_in))
            found = next(run := estimates(self.sampler, policy, steps, self.burn_in, self.correlation_time))
            violations(found.latest[-1], len(self.delta))
            if not found.diverged:
                self._follow(found)
            if not found.burn_in < MIN_BURN_IN * self.correlation_time <= self.burn_in:
                break
        while True:
            yield replace(found, correlation_time=self.correlation_time)
            found = next(run)

    def _follow(self, found: Estimate) -> None:
        """Take in a run's correlation time. That of a slow loop is noisy, so the largest of many would be far out."""
        radius, error = batch_of(found.stretch).decay
        if not self._is_measured:
            # Learning's own runs are too short to tell a slow loop from one that no burn-in could serve.
            is_credible = burn_in_for(self.correlation_time) < MAX_BURN_IN
            self.correlation_time = max(self.correlation_time * is_credible, correlation_time(radius))
        elif correlation_time(max(radius - SURE * error, 0)) > self.correlation_time:
            self.correlation_time = correlation_time(radius)
        self._is_measured = True
