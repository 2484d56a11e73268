"""Judge controllers on fresh runs of the user's simulator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cclqr_gym import Controller
from cclqr_gym.certification.draws import fresh_episodes
from cclqr_gym.certification.estimate import DIVERGED, Estimate, burn_in_for, measure
from cclqr_gym.certification.evaluation import Evaluation, decision_time, divergence, judged
from cclqr_gym.certification.pilot import run_pilot
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.pooled import PooledSampler

from .simulation import Simulation

PILOT_SHARE, EPISODES_SHARE = 1 / 2, 1 / 4  # of the steps: at most, to find the burn-in; and to meet many episodes
WIDENED = "the simulator's episodes differ from one another, so the intervals are widened to cover many of them"


class Assessment(NamedTuple):
    """A controller's figures, a stretch of its run after the burn-in, and all the steps that it took."""

    evaluation: Evaluation
    stretch: Rollout
    taken: int


def assess(simulation: Simulation, controllers: Sequence[Controller], steps: int, seed: int) -> list[Assessment]:
    """Run each for about that many steps. They meet the same noise, after the same burn-in."""
    runs = [_prepared(simulation, controller) for controller in controllers]
    for_pilots, for_tests = np.random.SeedSequence(seed).spawn(2)
    pilots, assessments = [], []
    for sampler, actor in runs:
        sampler.restart(for_pilots)
        pilots.append(run_pilot(sampler, actor, PILOT_SHARE * steps))
    needed = [burn_in_for(each.correlation_time, each.arrival) for each in pilots if each.is_stable]
    burn_in = min(max(needed, default=1), max(steps // simulation.pool.copies, 1))
    for controller, (sampler, actor), pilot in zip(controllers, runs, pilots, strict=True):
        sampler.restart(for_tests)
        found = measure(sampler, actor, steps, burn_in, pilot.correlation_time)
        seconds = decision_time(controller, found.stretch.states[: len(controller.states), :, 0].T)
        reason = found.why_unknown()  # the intervals are left open wherever a verdict would be withheld
        notes = (*simulation.notes, reason) if reason else tuple(simulation.notes)
        if found.diverged or not pilot.is_stable:
            evaluation = replace(divergence(len(found.risk), len(found.costs), found.steps, seconds), caveats=notes)
        else:
            evaluation = judged(found, seconds, not reason, notes)
            evaluation = evaluation if notes else _across_episodes(evaluation, found, sampler, actor)
        assessments.append(Assessment(evaluation, found.stretch, sampler.taken))
    return assessments


def _across_episodes(evaluation: Evaluation, found: Estimate, sampler: Sampler, actor: Actor) -> Evaluation:
    """With intervals that also cover the mean of many episodes, if those differ from one another."""
    settling = found.burn_in, found.correlation_time
    episodes = fresh_episodes(sampler, actor, EPISODES_SHARE * found.steps, *settling, found.steps)
    if episodes is None or not episodes.differ:
        return evaluation
    if (many := episodes.estimate) is None:
        return judged(found, evaluation.seconds_per_decision, True, (DIVERGED,))
    own, theirs = (np.vstack([each.cost_interval(), each.risk_intervals()]) for each in (found, many))
    both = np.column_stack([np.minimum(own, theirs)[:, 0], np.maximum(own, theirs)[:, 1]])
    return replace(evaluation, cost_ci=(both[0, 0], both[0, 1]), risk_ci=both[1:], caveats=(WIDENED,))


def _prepared(simulation: Simulation, controller: Controller) -> tuple[PooledSampler, Actor]:
    """A sampler that keeps the controller's own memory and limits."""
    prior, memory = simulation.pool.objective.prior(), controller.filter
    limits = np.array([limit for limit in (prior.input_limit, controller.input_limit) if limit is not None])
    prior = replace(
        prior,
        target=prior.target if memory is None else np.r_[prior.target, memory.start],
        input_limit=np.array([limits[:, 0].max(axis=0), limits[:, 1].min(axis=0)]) if len(limits) else None,
    )
    actor = Actor.from_law(controller.K, controller.offset, None, prior)
    return PooledSampler(simulation.pool, prior, memory, 0), actor
