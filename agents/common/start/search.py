"""The search for a gain that holds the loop: try an actor under a guard, fit, design the next, and repeat.

The caller fits and designs. SysID does so for the task, and `find_start` with neutral weights.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cclqr_gym.certification.pilot import Pilot
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler

BURST = 8  # steps after a reset, besides those that fill the window, in which an unstable plant cannot run far
LOOK_AGAIN = 1 / 4  # of an episode's steps so far, so that a runaway is seen before it has gone much beyond the bound
STRAYED = 20.0  # times the usual distance from the set point, beyond which a loop has run away
CALM_ROUNDS = 2  # after which the loop counts as held
FIRST_EXPLORATION = 0.2  # of the input that would cost as much as the state does
RESCALING = 1 / 4, 6.0  # of the exploration from one round to the next
RANGE_SHARE = 1 / 4  # of an input's range: noise of that standard deviation is clipped in one step of twenty


@dataclass(frozen=True)
class Search:
    """What one round hands to the next. `held` are the latest weights under which the loop stayed calm."""

    actor: Actor
    held: Array | None = None
    # The usual distance from the set point, with the next round's exploration. None allows only bursts, and 0 anything.
    distance: Array | None = field(default=None, metadata={"alias": "spread"})
    calm: int = 0  # rounds in a row
    count: int = 0
    steps: int = 0
    correlation_time: float = 1.0
    arrival: int = 0

    @classmethod
    def first(cls, sampler: Sampler, weights: Array, given: Array | None) -> Self:
        """Ready to explore around the weights, with a `given` noise or else a cautious one."""
        before = sampler.taken
        std = _first_exploration(sampler, weights) if given is None else given
        return cls(Actor(weights, np.diag(std)), steps=sampler.taken - before)

    @property
    def is_held(self) -> bool:
        return self.calm >= CALM_ROUNDS

    @property
    def std(self) -> Array:
        """Of the exploration on each input."""
        assert self.actor.exploration is not None
        return np.diag(self.actor.exploration)

    def run(self, sampler: Sampler, actor: Actor, samples: float) -> tuple[list[Rollout], bool]:
        """Any actor's rollouts under this search's guard, one for each reset, and whether the loop stayed calm."""
        steps = math.ceil(samples / sampler.copies)
        if self.distance is None:
            return _guarded(sampler, actor, max(steps, _burst(sampler.prior)), None)
        return _guarded(sampler, actor, steps, STRAYED * np.where(self.distance > 0, self.distance, np.inf))

    def tried(self, sampler: Sampler, samples: float) -> tuple[Self, list[Rollout]]:
        """After a further round, and its rollouts."""
        runs, is_calm = self.run(sampler, self.actor, samples)
        after = replace(self, calm=0, count=self.count + 1, steps=self.steps + sum(run.rewards.size for run in runs))
        if is_calm:
            pilot = Pilot.of(runs[0])
            after = replace(after, calm=self.calm + 1, correlation_time=pilot.correlation_time, arrival=pilot.arrival)
            after = replace(after, held=self.actor.weights if pilot.is_stable else self.held)
        squares = np.vstack([_squared_distances(run, sampler.prior) for run in runs])
        return replace(after, distance=np.sqrt(squares.mean(axis=0))), runs

    def redesigned(self, weights: Array | None) -> Self:
        """With a design's weights or, if the samples gave none, with the last that held the loop."""
        if self.count == 1:  # bursts show too little of a slow plant, so the start has to fail before it is replaced
            return self
        weights = self.held if weights is None else weights
        return self if weights is None else replace(self, actor=replace(self.actor, weights=weights))

    def rescaled(self, wanted: Array, sampler: Sampler) -> Self:
        """With the exploration moved towards the `wanted` standard deviations, and room for it under the guard."""
        std = np.minimum(np.clip(wanted, *np.outer(RESCALING, self.std)), max_exploration(sampler))
        distance = None if self.distance is None else self.distance * max(float((std / self.std).max()), 1.0)
        return replace(self, actor=replace(self.actor, exploration=np.diag(std)), distance=distance)


def _burst(prior: PriorKnowledge) -> int:
    """The steps of a first look at a loop."""
    return BURST + 2 * prior.history


def max_exploration(sampler: Sampler) -> Array:
    """Noise beyond this would mostly be clipped."""
    limit = sampler.prior.input_limit
    return np.full(len(sampler.prior.operating_input), np.inf) if limit is None else (limit[1] - limit[0]) * RANGE_SHARE


def _first_exploration(sampler: Sampler, weights: Array) -> Array:
    """A cautious size for each input's noise, from a few bursts without any. Later rounds correct it quickly."""
    steps = BURST * math.ceil(BURST / sampler.copies)
    runs, stated = _guarded(sampler, Actor(weights, None), steps, None)[0], sampler.stated
    p, m, largest = len(sampler.prior.output_target), len(weights), max_exploration(sampler)
    costs = [run.quadratic_costs[~run.diverged] for run in runs if run.quadratic_costs is not None]
    if stated is None or not costs or not (cost := np.median(np.concatenate([*costs, [0.0]]))):
        return FIRST_EXPLORATION * np.minimum(largest, 1.0)
    return FIRST_EXPLORATION * np.minimum(np.sqrt(cost / np.diag(stated.cost)[p:].reshape(2, m).sum(0)), largest)


def _guarded(sampler: Sampler, actor: Actor, steps: int, bound: Array | None) -> tuple[list[Rollout], bool]:
    """`steps` steps of each copy, with a reset whenever a distance exceeds its `bound`, or after each burst if there
    is none yet.
    """
    runs: list[list[Rollout]] = []
    age, is_calm = 0, bound is not None
    while steps > 0:
        if not age:
            sampler.reset()
            runs.append([])
        length = max(int(LOOK_AGAIN * age), 2) if age else _burst(sampler.prior)
        length = min(length, max(CHUNK // sampler.copies, 1), steps)
        runs[-1].append(rollout := sampler.run(actor, length)[0])
        steps, age = steps - length, age + length
        if bound is None or (_squared_distances(rollout, sampler.prior) > bound**2).any():
            age, is_calm = 0, False
        is_calm &= not (rollout.diverged.any() or rollout.terminated.any())
    return [Rollout.joined(run) for run in runs], is_calm


def _squared_distances(rollout: Rollout, prior: PriorKnowledge) -> Array:
    """From the set point, a row for each step: its cost if that is known, or else one for each output.

    They are means over the copies, since among many some copy always meets a rare disturbance.
    """
    if rollout.quadratic_costs is not None:
        return np.abs(rollout.quadratic_costs).mean(axis=1, keepdims=True)
    outputs = rollout.after()[: len(prior.output_target)].T - prior.output_target
    return np.mean(outputs.reshape(*rollout.rewards.shape, -1) ** 2, axis=1)
