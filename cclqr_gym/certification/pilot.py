"""A first short run of an actor on an unknown plant: whether it is stable, and how long it takes to settle."""

import math
from dataclasses import dataclass

import numpy as np

from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import MAX_NUMBERS, Sampler
from cclqr_gym.sampling.batch import Batch

FIRST_STEPS, CORRELATION_TIMES = 512, 30  # over all copies; a shorter run makes a slow loop seem faster than it is
MIN_STEPS = 16  # of each copy
ARRIVED = 3.0  # deviations from where the loop ends up
GROWN = 30.0  # times the standard deviation of a run's first half, which no stable loop reaches in the second
IDENTICAL_RUNS = "the simulator's runs are identical, so its risk means nothing"
COMPARED_STEPS = 32, 512  # most noise shows in the first few
# Runs that draw together by the first factor are compared at length. Within the second share of their standard
# deviation they are one: only their starts differed.
CLOSING, MERGED = 0.5, 1e-3


@dataclass(frozen=True)
class Pilot:
    """`arrival` counts the steps from a reset until the state is in its usual range, which a cold start makes many."""

    is_stable: bool
    correlation_time: float
    arrival: int

    @classmethod
    def of(cls, rollout: Rollout) -> "Pilot":
        """From a rollout that begins at a reset."""
        half = len(rollout.rewards) // 2
        if rollout.diverged.any():
            return cls(False, 1.0, 0)
        late = rollout.since(half)
        batch = batch_of(late)
        centre = np.median(late.states, axis=(1, 2), keepdims=True)
        deviation = late.states.std(axis=(1, 2), keepdims=True)
        is_there = (np.abs(rollout.states - centre) <= ARRIVED * deviation).all(axis=0)
        early = rollout.states[:, : half + 1].std(axis=(1, 2), keepdims=True)
        has_grown = batch.radius > 1 and (deviation > GROWN * early).any()
        return cls(not (has_grown or batch.is_unstable), batch.correlation_time, int(is_there.argmax(axis=0).max()))


def batch_of(rollout: Rollout) -> Batch:
    """Of a rollout without exploration, for how fast its states forget."""
    return Batch(rollout, np.zeros((1, rollout.rewards.size)), np.zeros(len(rollout.states)), False)


def run_pilot(sampler: Sampler, actor: Actor, budget: float) -> Pilot:
    """Double a run without exploration until it spans the loop's correlation time well, or the budget is spent."""
    sampler.reset()
    most = min(budget, MAX_NUMBERS / sampler.width)
    rollout = sampler.run(actor.deterministic(), max(math.ceil(FIRST_STEPS / sampler.copies), MIN_STEPS))[0]
    while True:
        pilot, steps = Pilot.of(rollout), len(rollout.rewards)
        is_long = steps >= 4 * pilot.arrival + CORRELATION_TIMES * pilot.correlation_time / math.sqrt(sampler.copies)
        if (is_long and pilot.is_stable) or rollout.diverged.any() or 2 * rollout.rewards.size > most:
            return pilot
        rollout = Rollout.joined([rollout, sampler.run(actor.deterministic(), steps)[0]])


def repetitions(sampler: Sampler, actor: Actor) -> tuple[bool, bool]:
    """Whether someone else's simulator repeats its noise in two runs, and whether it does in two copies."""
    found = False, False
    for steps in COMPARED_STEPS * (not sampler.prior.is_linear):
        runs = []
        for _ in range(2):
            sampler.reset()
            runs.append(sampler.run(actor.deterministic(), steps)[0])
        first, second = ({copy.tobytes() for copy in run.states.T} for run in runs)
        is_closing, has_merged = _approach(*runs)
        found = bool(first & second) or has_merged, len(first) < sampler.copies
        if not (any(found) or is_closing):
            break
    return found


def _approach(one: Rollout, other: Rollout) -> tuple[bool, bool]:
    """Whether the first episodes of two runs draw together, and whether they end as one that goes on varying."""
    ends = np.flatnonzero(one.done.any(axis=1) | other.done.any(axis=1))
    if (length := int(ends[0]) if len(ends) else len(one.done)) < 4:
        return False, False
    early, late = slice(length // 4), slice(length - length // 4, length)
    gaps = np.abs(one.states - other.states)
    deviation, left = one.states[:, late].std(axis=1).min(axis=1), gaps[:, late].max(axis=(1, 2))
    is_closing = (left <= CLOSING * gaps[:, early].max(axis=(1, 2))).all()
    return bool(is_closing), bool(deviation.any() and (left <= MERGED * deviation).all())
