"""The one estimate of a long-run cost and risks, with their errors. Steps that still remember a reset do not count."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.base import CHUNK, MAX_NUMBERS, Sampler
from cclqr_gym.sampling.rewards import unpenalised

from . import intervals
from .intervals import TAIL

# The burn-in, in correlation times. After it, a start's effect on the mean is under 1 %. The lesser allows for
# the error of a second estimate of that time.
BURN_IN, MIN_BURN_IN = 10, 7
MAX_BURN_IN = 50_000  # steps; beyond this it would be most of the work
# Enough replicas for Student's t, and no more than fill the simulator's loops.
REPLICAS, MAX_REPLICAS = 32, 512
# Episodes are too short if the burn-in after each reset leaves less than this share of their steps.
MIN_USABLE_SHARE = 0.25
DIVERGED = "the loop diverged in the test, or its simulator ended an episode as failed"


def burn_in_for(correlation_time: float, more: int = 0) -> int:
    """The steps after a reset that do not count, with some `more` that the correlation time does not cover."""
    return min(math.ceil(BURN_IN * correlation_time) + more, MAX_BURN_IN)


def replicas_for(steps: float, burn_in: int) -> int:
    """As many as leave the burn-in a tenth of the work."""
    return int(np.clip(steps // (BURN_IN * burn_in + 1), REPLICAS, MAX_REPLICAS))


@dataclass(frozen=True)
class Estimate:
    """The mean cost, and each share of violations, in `length` steps of each replica, with what may spoil them."""

    means: Array  # (1 + constraints) × replicas
    trends: Array  # the same, weighted by the time from the middle of the replica
    length: int
    burn_in: int
    correlation_time: float
    independent: bool = True  # each replica is a copy of its own, and not a stretch of one
    diverged: bool = False  # the figures are then NaN
    terminated: bool = False
    cut_short: bool = False  # by the ends of episodes, so that the figures include steps soon after a reset
    episode_length: float = math.inf  # the mean one, or the run's own length if no episode ended
    latest: tuple[Rollout, ...] = ()

    @classmethod
    def of_steps(cls, steps: Array, burn_in: int, correlation_time: float, **flags: Any) -> "Estimate":
        """From steps that are past their burn-in, as (cost, then each indicator) × replicas × time."""
        length = steps.shape[-1]
        trends = steps @ (np.arange(length) - (length - 1) / 2)
        return cls(steps.mean(axis=-1), trends, length, burn_in, correlation_time, **flags)

    @classmethod
    def of_rollout(cls, rollout: Rollout, burn_in: int, with_penalty: bool) -> "Estimate":
        """From a rollout that begins at a reset. It is for steering, so at least half of an episode counts."""
        ages = rollout.ages(0)[:-1]
        kept = np.broadcast_to(ages >= min(burn_in, ages.max() // 2), rollout.rewards.shape).T
        series = np.array([each.T[kept] for each in _signals(rollout, with_penalty)])
        count = min(REPLICAS, series.shape[1])
        steps = series[:, series.shape[1] % count :].reshape(len(series), count, -1)
        ends = {"diverged": bool(rollout.diverged.any()), "terminated": bool(rollout.terminated.any())}
        return cls.of_steps(steps, burn_in, burn_in / BURN_IN, independent=False, latest=(rollout,), **ends)

    @property
    def costs(self) -> Array:
        return self.means[0]

    @property
    def shares(self) -> Array:
        return self.means[1:]

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def risk(self) -> Array:
        return self.shares.mean(axis=1)

    @property
    def steps(self) -> int:
        return self.means.shape[1] * self.length

    @property
    def has_failed(self) -> bool:
        return self.diverged or self.terminated

    @cached_property
    def stretch(self) -> Rollout:
        """The latest steps of the run."""
        return Rollout.joined(self.latest)

    def standard_error(self, steps: float | None = None, at: Array | None = None) -> Array:
        """Of each risk. It may be asked for another number of `steps`, and for a loop like this `at` other risks."""
        clusters = [intervals.cluster_length(each, self.length, self.correlation_time) for each in self.shares]
        risk = self.risk.clip(1 / (self.steps + 1), 1 - 1 / (self.steps + 1)) if at is None else at
        return np.sqrt(risk * (1 - risk) * clusters / (steps or self.steps))

    def cost_interval(self) -> tuple[float, float]:
        return intervals.mean_interval(self.costs)[0], intervals.skewed_bound(self.costs)

    def risk_intervals(self, tail: float = TAIL) -> Array:
        """A row of (low, high) for each risk, with the chance `tail` of missing on each side."""
        return np.array([intervals.risk_interval(row, self.length, self.correlation_time, tail) for row in self.shares])

    @property
    def drifts(self) -> bool:
        """Whether the cost or a risk still changes with the time since the reset."""
        return any(intervals.is_rising(side * trend) for trend in self.trends for side in (1, -1))

    def why_unknown(self) -> str:
        """Why these steps put no bound on the long-run risk, or nothing if they do."""
        needed = BURN_IN * self.correlation_time
        settling = f"the loop needs about {needed:,.0f} steps to forget its start"
        if needed > BURN_IN**2 * (self.burn_in + self.length):  # such an estimate says only that it had not settled
            settling = "the loop needs more steps to forget its start than the test could measure"
        if self.diverged:
            return DIVERGED
        if self.terminated:
            return "episodes terminated in the test, so the loop has no long run"
        if self.cut_short:
            return f"the episodes are too short: {settling}. Raise or remove the time limit"
        if self.burn_in < MIN_BURN_IN * self.correlation_time:
            return f"the test was too short: {settling}" + ". Give more steps" * (self.burn_in < MAX_BURN_IN)
        if not self.independent and self.length < MIN_BURN_IN * self.correlation_time:
            return f"the test was too short to show its own error: {settling}. Give more steps, or more copies"
        if any(map(intervals.is_rising, self.trends[1:])):
            return "violations were still becoming more frequent in the test, so the loop had not settled"
        return ""


def measure(
    sampler: Sampler, policy: Any, steps: float, burn_in: int, correlation_time: float, with_penalty: bool = False
) -> Estimate:
    """Simulate from a fresh start. With few copies, stretches of time stand in for replicas."""
    return next(estimates(sampler, policy, steps, burn_in, correlation_time, with_penalty))


def estimates(
    sampler: Sampler, policy: Any, steps: float, burn_in: int, correlation_time: float, with_penalty: bool = False
) -> Iterator[Estimate]:
    """That estimate, and then those of the same run at twice its length, again and again."""
    blocks = math.ceil(REPLICAS / sampler.copies)
    length, parts = math.ceil(steps / (blocks * sampler.copies)), list[Array]()
    run = _Run(sampler, policy, burn_in, with_penalty)
    while True:
        parts += [run.block(length) for _ in range(blocks)]
        if len(parts) > blocks:
            parts, length = [one + other for one, other in zip(parts[::2], parts[1::2], strict=True)], 2 * length
        (ages,), sums, aged = np.split(np.hstack(parts), [1, 1 + run.signals])
        yield Estimate(
            sums / length,
            aged - sums * ages / length,
            length,
            burn_in,
            correlation_time,
            independent=blocks == 1,
            diverged=run.diverged,
            terminated=run.terminated,
            cut_short=run.cut_short,
            episode_length=(burn_in + run.taken) * sampler.copies / max(run.ends, sampler.copies),
            latest=tuple(run.latest),
        )


def _signals(rollout: Rollout, with_penalty: bool) -> Array:
    """The cost, and each indicator that the environment reports."""
    hits = () if rollout.violations is None else rollout.violations
    return np.array([-(rollout.rewards if with_penalty else unpenalised(rollout)), *hits])


class _Run:
    """The copies of a sampler as they age, from a reset on. It takes no step after one that diverged."""

    def __init__(self, sampler: Sampler, policy: Any, burn_in: int, with_penalty: bool) -> None:
        self.sampler, self.policy, self.burn_in, self.with_penalty = sampler, policy, burn_in, with_penalty
        self.chunk = max(1, min(CHUNK, MAX_NUMBERS // sampler.width) // sampler.copies)
        self.age = np.zeros(sampler.copies)
        self.diverged = self.terminated = self.cut_short = False
        self.taken, self.counted, self.ends, self.signals = 0, 0.0, 0, 0
        self.latest: deque[Rollout] = deque()
        sampler.reset()
        for first in range(0, burn_in, self.chunk):
            if not self.diverged:
                self._advance(min(self.chunk, burn_in - first))
        if not self.diverged:
            self.latest.clear()

    def block(self, length: int) -> Array:
        """For each copy, sums over its next `length` steps that count: of the age, each signal, and their products."""
        sums: Any = 0.0
        left = np.full(len(self.age), length)
        while left.any() and not self.diverged:
            rollout, ages = self._advance(min(self.chunk, max(left.max(), self.burn_in * (self.taken > self.counted))))
            signals, steps = _signals(rollout, self.with_penalty)[: self.signals], len(ages)
            if len(signals) < self.signals:  # a step that does not tell of its violations is not taken to be safe
                signals = np.vstack([signals, np.ones((self.signals - len(signals), *ages.shape))])
            counts = np.full(len(left), steps)
            if ages.min() < self.burn_in or steps > left.min():
                kept = (ages >= self.burn_in) | self.cut_short
                self.counted -= steps - kept.sum(axis=0).mean()
                kept = kept & (np.cumsum(kept, axis=0) <= left)
                signals, ages, counts = signals * kept, ages * kept, kept.sum(axis=0)
            sums = sums + np.vstack([ages.sum(axis=0), signals.sum(axis=1), np.einsum("itc,tc->ic", signals, ages)])
            left, self.taken, self.counted = left - counts, self.taken + steps, self.counted + steps
            self.cut_short |= self.counted + self.burn_in < MIN_USABLE_SHARE * self.taken
        return np.full((1 + 2 * self.signals, len(left)), np.nan) if self.diverged else sums

    def _advance(self, steps: int) -> tuple[Rollout, Array]:
        """A rollout, and for each of its steps how many came before it in its episode."""
        rollout = self.sampler.run(self.policy, steps)[0]
        self.diverged |= bool(rollout.diverged.any())
        self.terminated |= bool(rollout.terminated.any())
        self.signals = self.signals or 1 + (0 if rollout.violations is None else len(rollout.violations))
        self.ends += int(rollout.done.sum())
        self.latest.append(rollout)
        while sum(len(each.rewards) for each in self.latest) - len(self.latest[0].rewards) >= self.chunk:
            self.latest.popleft()
        ages = rollout.ages(self.age)
        self.age = ages[-1]
        return rollout, ages[:-1]
