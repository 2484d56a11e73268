"""Measure an actor's long-run cost and risks. Steps that still remember a reset do not count."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.intervals import is_rising
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import unpenalised, violations

# This many independent replicas show their own scatter well enough for Student's t.
REPLICAS = 32
# Episodes are too short if the burn-in after each reset leaves less than this share of their steps.
MIN_USABLE_SHARE = 0.25


@dataclass(frozen=True)
class Measurement:
    """The cost, and the share of violations in `length` steps of each replica, with what may spoil them."""

    costs: Array
    shares: Array  # constraints × replicas
    length: int
    independent: bool  # each replica is a copy of its own, and not a stretch of one
    diverged: bool
    terminated: bool
    cut_short: bool  # by the ends of episodes, so that the figures include steps soon after a reset
    rising: bool  # violations grow with the time since the reset
    last: Rollout

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def risk(self) -> Array:
        return self.shares.mean(axis=1)

    @property
    def steps(self) -> int:
        return self.shares.shape[1] * self.length

    def lagrangian(self, lam: Array) -> float:
        return self.cost + float(lam @ self.risk)

    def error(self, steps: float) -> Array:
        """The standard error that a measurement of `steps` steps would have."""
        return self.shares.std(axis=1, ddof=1) * math.sqrt(self.length / steps)

    def correlation_time(self) -> float:
        """Of the states under the actor that was measured."""
        no_noise = np.zeros((1, self.last.rewards.size))
        return Batch(self.last, no_noise, np.zeros(len(self.last.states)), False).correlation_time


def measure(sampler: Sampler, actor: Actor, count: int, steps: float, burn_in: int) -> Measurement:
    """Simulate without exploration, from a fresh start. With few copies, stretches of time stand in for replicas."""
    return next(measurements(sampler, actor, count, steps, burn_in))


def measurements(sampler: Sampler, actor: Actor, count: int, steps: float, burn_in: int) -> Iterator[Measurement]:
    """That measurement, and then the same run at twice its length, again and again."""
    blocks = math.ceil(REPLICAS / sampler.copies)
    length = math.ceil(steps / (blocks * sampler.copies))
    run = _Run(sampler, actor.deterministic(), count, burn_in)
    parts = [run.block(length) for _ in range(blocks)]
    while True:
        sums = np.hstack(parts)
        (rewards, ages), (hits, aged_hits) = sums[:2], np.split(sums[2:], 2)
        yield Measurement(
            costs=-rewards / length,
            shares=hits / length,
            length=length,
            independent=blocks == 1,
            diverged=run.diverged,
            terminated=run.terminated,
            cut_short=run.cut_short,
            rising=any(map(is_rising, aged_hits - hits * ages / length)),
            last=run.longest,
        )
        parts += [run.block(length) for _ in range(blocks)]
        parts, length = [first + second for first, second in zip(parts[::2], parts[1::2], strict=True)], 2 * length


class _Run:
    """The copies of a sampler as they age, from a reset on."""

    def __init__(self, sampler: Sampler, actor: Actor, count: int, burn_in: int) -> None:
        self.sampler, self.actor, self.count, self.burn_in = sampler, actor, count, burn_in
        self.chunk = max(1, CHUNK // sampler.copies)
        self.age = np.zeros(sampler.copies, dtype=int)
        self.diverged = self.terminated = self.cut_short = False
        self.taken = self.counted = 0
        sampler.reset()
        self.longest = self._advance(min(self.chunk, burn_in))[0]
        for first in range(self.chunk, burn_in, self.chunk):
            self._advance(min(self.chunk, burn_in - first))

    def block(self, length: int) -> Array:
        """For each copy, sums over its next `length` steps that count: of reward, age, violations, age·violations."""
        sums, left = np.zeros((2 + 2 * self.count, len(self.age))), np.full(len(self.age), length)
        while left.any():
            rollout, ages = self._advance(min(self.chunk, max(left.max(), self.burn_in * (self.taken > self.counted))))
            rewards, hits = unpenalised(rollout), violations(rollout, self.count)
            counts = np.full(len(left), len(rewards))
            if ages.min() < self.burn_in or len(rewards) > left.min():
                kept = (ages >= self.burn_in) | self.cut_short
                self.counted -= len(rewards) - kept.sum(axis=0).mean()
                kept = kept & (np.cumsum(kept, axis=0) <= left)
                rewards, hits, ages, counts = rewards * kept, hits * kept, ages * kept, kept.sum(axis=0)
            ages = np.broadcast_to(ages, rewards.shape)
            if len(sums) != 2 + 2 * len(hits):  # one delta serves for every constraint
                sums = np.zeros((2 + 2 * len(hits), len(left)))
            sums += np.vstack([rewards.sum(axis=0), ages.sum(axis=0), hits.sum(axis=1), (hits * ages).sum(axis=1)])
            left, self.taken, self.counted = left - counts, self.taken + len(rewards), self.counted + len(rewards)
            self.cut_short |= self.counted + self.burn_in < MIN_USABLE_SHARE * self.taken
            self.longest = rollout if len(rewards) >= len(self.longest.rewards) else self.longest
        return sums

    def _advance(self, steps: int) -> tuple[Rollout, Array]:
        """A rollout, and for each of its steps how many came before it in its episode."""
        rollout = self.sampler.run(self.actor, steps)[0]
        self.diverged |= bool(rollout.diverged.any())
        self.terminated |= bool(rollout.terminated.any())
        ages = rollout.ages(self.age)
        self.age = ages[-1]
        return rollout, ages[:-1]
