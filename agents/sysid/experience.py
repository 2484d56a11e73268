"""The samples that the rounds of exploration leave."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.fitting.identification.record import Record
from cclqr_gym.sampling.rewards import unpenalised

MAX_NUMBERS, MAX_ROUND_SHARE = 2**23, 0.1  # that are kept, which bounds the memory, and the most that one round gets
SINGLE_PRECISION = 1e-5  # of a signal's size: what rounding may do to it, as in a `VecEnv`


@dataclass(frozen=True)
class Round:
    """Rows of [output, input] as in a log, of which `starts` begin a transition. The others end an episode.

    `costs` and `hits` have an entry for each transition. `has_penalty` says that a penalty of unknown size is part of
    the costs. `share` is what the exploration was meant to cost, beside the plant's own noise.
    """

    values: Array
    starts: Array
    costs: Array
    hits: Array  # transitions × constraints
    has_penalty: bool
    share: float
    is_calm: bool

    @classmethod
    def of(
        cls, runs: Sequence[Rollout], p: int, lam: Array | None, has_delta: bool, share: float, is_calm: bool
    ) -> "Round":
        """`lam` is the multiplier that the environment says it charges."""
        rows, firsts, costs, hits, has_penalty = [], [], [], [], False
        for run in runs:
            shape = run.rewards.shape
            cost, is_charged = _costs(run, lam, has_delta)
            crossed = np.zeros((0, *shape)) if run.violations is None else run.violations
            first = np.vstack([np.ones((1, shape[1]), bool), run.done[:-1]])
            parts = np.vstack([run.states[:p, :-1], run.actions, run.after()[:p].reshape(p, *shape)])
            kept = ~run.diverged.T  # the copies come first from here on
            rows.append(parts.T[kept])
            firsts.append(first.T[kept])
            costs.append(cost.T[kept])
            hits.append(crossed.T[kept] > 0)
            has_penalty |= is_charged
        count = int(MAX_ROUND_SHARE * MAX_NUMBERS / (rows[0].shape[1] - p + 2))
        steps, first, cost, crossed = (np.concatenate(each)[-count:] for each in (rows, firsts, costs, hits))
        first[:1] = True
        starts = np.arange(len(steps)) + np.cumsum(first) - 1
        values = np.zeros((len(steps) + first.sum(), steps.shape[1] - p))
        values[starts + 1, :p], values[starts + 1, p:] = steps[:, -p:], steps[:, p:-p]
        values[starts] = steps[:, :-p]
        return cls(values, starts, cost, crossed, has_penalty, share, is_calm)


def _costs(run: Rollout, lam: Array | None, has_delta: bool) -> tuple[Array, bool]:
    """Each step's cost, and whether a penalty is still part of it."""
    if has_delta or run.violations is None:
        return -(unpenalised(run) if has_delta else run.rewards), False
    if lam is not None and run.quadratic_costs is not None and len(lam) == len(run.violations):
        stated = run.quadratic_costs + np.tensordot(lam, run.violations, 1)
        allowance = run.rewards + stated
        if (np.abs(allowance - np.median(allowance)) <= SINGLE_PRECISION * (stated + stated.mean() + lam.sum())).all():
            return run.quadratic_costs, False
    return -run.rewards, True


def within_memory(rounds: Sequence[Round]) -> tuple[Round, ...]:
    """The latest rounds that fit."""
    sizes = np.cumsum([each.values.size + 2 * len(each.starts) for each in reversed(rounds)])
    return tuple(rounds[-max(int((sizes <= MAX_NUMBERS).sum()), 1) :])


@dataclass(frozen=True)
class Experience:
    """Rounds as one `record`, with the cost, the violations and the exploration's share in each of its transitions."""

    record: Record
    costs: Array
    hits: Array
    shares: Array
    has_penalty: bool

    @classmethod
    def of(cls, rounds: Sequence[Round], p: int) -> "Experience":
        firsts = np.cumsum([0, *(len(each.values) for each in rounds)])
        starts = np.concatenate([each.starts + first for each, first in zip(rounds, firsts, strict=False)])
        values = np.vstack([each.values for each in rounds])
        return cls(
            Record.scaled(values, starts, p, values.shape[1] - p),
            np.concatenate([each.costs for each in rounds]),
            np.vstack([each.hits for each in rounds]),
            np.concatenate([np.full(len(each.starts), each.share) for each in rounds]),
            any(each.has_penalty for each in rounds),
        )
