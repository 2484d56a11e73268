"""A simulator may draw a load or a parameter at each reset. A few long runs then show only their own draws."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.rewards import unpenalised, violations

from .estimate import REPLICAS, Estimate

# The most episodes show a draw that one reset in forty makes. A slow simulator may afford only the least.
MIN_EPISODES, MAX_EPISODES, BUDGET_SHARE = 16, 128, 1 / 2
MOST_RESETS = 4096  # where episodes are short, and their number has to make up the steps
PARTS = 4  # of each episode, whose scatter is the measure of chance
# A part's least length: in correlation times, so that it says little of the next, and in steps, so that a draw shows.
# The second is for episodes that end too soon for the first.
MIN_PART, MIN_PART_STEPS = 4, (32, 8)
CHANCE = 1e-3  # that episodes which are alike seem to differ
ROUND_OFF = 1e-6  # of a signal's size: a smaller scatter may be that of single precision


@dataclass(frozen=True)
class Episodes:
    """An estimate whose replicas are episodes, or None if one failed."""

    estimate: Estimate | None
    differ: bool  # from one another by more than their parts do


def fresh_episodes(
    sampler: Sampler, actor: Actor, steps: float, burn_in: int, correlation_time: float, budget: float
) -> Episodes | None:
    """About that many steps in all or, within the `budget`, as many as enough episodes take.

    It is None where there are enough copies, where there are no draws to meet, or where episodes end too soon.
    """
    if sampler.prior.is_linear or sampler.copies >= REPLICAS:
        return None
    usual, least = (math.ceil(max(each, MIN_PART * correlation_time)) for each in MIN_PART_STEPS)
    wanted = np.clip(BUDGET_SHARE * budget / (burn_in + PARTS * usual), MIN_EPISODES, MAX_EPISODES)
    longest = math.ceil(max(min(steps / wanted / PARTS, CHUNK / sampler.copies), usual))
    for part in dict.fromkeys((longest, usual, least)):  # shorter ones, and more, if the simulator truncates
        rounds = math.ceil(np.clip(steps / PARTS / part, wanted, MOST_RESETS) / sampler.copies)
        if found := _run(sampler, actor.deterministic(), rounds, burn_in, correlation_time, part):
            break
    return found


def _run(
    sampler: Sampler, actor: Actor, rounds: int, burn_in: int, correlation_time: float, part: int
) -> Episodes | None:
    """None if an episode ends before its last part."""
    means = []
    for _ in range(rounds):
        sampler.reset()
        first, *parts = (sampler.run(actor, length)[0] for length in (burn_in, *[part] * PARTS))
        if any(run.diverged.any() or run.terminated.any() for run in (first, *parts)):
            return Episodes(None, True)
        if any(run.done.any() for run in (first, *parts)):
            return None
        signals = ([-unpenalised(run), *violations(run, 1), *run.actions, *run.states[:, 1:]] for run in parts)
        means.append([np.mean(each, axis=1) for each in signals])
        constraints = len(violations(first, 1))
    by_part = np.concatenate(means, axis=2)  # parts × signals × episodes
    whole = by_part.mean(axis=0)
    within = by_part.var(axis=0, ddof=1).mean(axis=1) + (ROUND_OFF * whole.mean(axis=1)) ** 2
    freedom = whole.shape[1] - 1, whole.shape[1] * (PARTS - 1)
    differ = PARTS * whole.var(axis=1, ddof=1) > scipy.special.fdtri(*freedom, 1 - CHANCE / len(whole)) * within
    figures = whole[: 1 + constraints]
    return Episodes(Estimate(figures, 0 * figures, PARTS * part, burn_in, correlation_time), bool(differ.any()))
