"""Judge controllers on fresh runs of the user's simulator."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cclqr_gym import Controller
from cclqr_gym.agents.common.checking import episodes
from cclqr_gym.agents.common.checking.calibration import BURN_IN, DIVERGED, why_unknown
from cclqr_gym.agents.common.checking.measurement import Measurement, measure
from cclqr_gym.agents.common.checking.pilot import Pilot, run_pilot
from cclqr_gym.core.intervals import mean_interval, risk_interval
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.evaluation import Evaluation, decision_time
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.pooled import PooledSampler

from .simulation import Simulation

PILOT_SHARE = 1 / 2  # of the steps, at most, to find the burn-in
WIDENED = "the simulator's episodes differ from one another, so the intervals are widened to cover many of them"
KEPT_SAMPLES = 50_000  # enough for a smooth histogram


class Assessment(NamedTuple):
    """A controller's figures, a stretch of its run after the burn-in, and all the steps that it took."""

    evaluation: Evaluation
    stretch: Rollout
    taken: int


class _Recorder(PooledSampler):
    """Keeps the latest rollouts since a reset."""

    def reset(self) -> None:
        super().reset()
        self.kept: deque[Rollout] = deque()

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        result = super().run(actor, steps)
        while sum(each.rewards.size for each in self.kept) > KEPT_SAMPLES:
            self.kept.popleft()
        self.kept.append(result[0])
        return result


def assess(simulation: Simulation, controllers: Sequence[Controller], steps: int, seed: int) -> list[Assessment]:
    """Run each for about that many steps. They meet the same noise, after the same burn-in."""
    runs = [_prepared(simulation, controller) for controller in controllers]
    for_pilots, for_tests = np.random.SeedSequence(seed).spawn(2)
    pilots, found = [], []
    for sampler, actor in runs:
        sampler.restart(for_pilots)
        pilots.append(run_pilot(sampler, actor, PILOT_SHARE * steps))
    needed = [each.arrival + math.ceil(BURN_IN * each.correlation_time) for each in pilots if each.is_stable]
    burn_in = min(max(needed, default=1), max(steps // simulation.pool.copies, 1))
    for controller, (sampler, actor), pilot in zip(controllers, runs, pilots, strict=True):
        sampler.restart(for_tests)
        test = measure(sampler, actor, len(simulation.deltas), steps, burn_in)
        run = Rollout.joined(sampler.kept)
        stretch = run.since(min(burn_in, len(run.rewards) // 2))
        evaluation = _evaluation(simulation, controller, pilot, test, burn_in)
        if not (evaluation.caveats or evaluation.diverged):
            evaluation = _across_episodes(evaluation, sampler, actor, burn_in, pilot.correlation_time)
        found.append(Assessment(evaluation, stretch, sampler.taken))
    return found


def _evaluation(
    simulation: Simulation, controller: Controller, pilot: Pilot, test: Measurement, burn_in: int
) -> Evaluation:
    """The intervals are left open wherever a verdict would be withheld."""
    reason = why_unknown(test, burn_in, pilot.correlation_time).replace("Train for more steps", "Give more steps")
    notes = (*simulation.notes, reason) if reason else tuple(simulation.notes)
    cost, risk, diverged = test.cost, test.risk, test.diverged or not pilot.is_stable
    if diverged:
        cost, risk, cost_ci, bounds = math.inf, risk * np.nan, (math.inf, math.inf), [(np.nan, np.nan)] * len(risk)
    elif notes:
        cost_ci, bounds = (0.0, math.inf), [(0.0, 1.0)] * len(risk)
    else:
        cost_ci = mean_interval(test.costs)
        bounds = [risk_interval(shares, test.length, pilot.correlation_time) for shares in test.shares]
    seconds = decision_time(controller, test.last.states[: len(controller.states), :, 0].T)
    figures = cost, cost_ci, risk, np.array(bounds)
    return Evaluation(*figures, diverged, not reason, None, test.steps, test.costs, seconds, notes)


def _across_episodes(found: Evaluation, sampler: _Recorder, actor: Actor, burn_in: int, time: float) -> Evaluation:
    """With intervals that also cover the mean of many episodes, if those differ from one another."""
    many = episodes.fresh_episodes(
        sampler, actor, len(found.risk), episodes.SHARE * found.steps, burn_in, time, found.steps
    )
    if many is None or not many.differ:
        return found
    if many.has_failed:
        return replace(found, cost_ci=(0.0, math.inf), risk_ci=0 * found.risk_ci + [0, 1], caveats=(DIVERGED,))
    own = np.vstack([found.cost_ci, found.risk_ci])
    theirs = np.array([mean_interval(many.costs), *(risk_interval(each, many.length, time) for each in many.shares)])
    both = np.column_stack([np.minimum(own, theirs)[:, 0], np.maximum(own, theirs)[:, 1]])
    return replace(found, cost_ci=(both[0, 0], both[0, 1]), risk_ci=both[1:], caveats=(WIDENED,))


def _prepared(simulation: Simulation, controller: Controller) -> tuple[_Recorder, Actor]:
    """A sampler that keeps the controller's own memory and limits."""
    prior, memory = simulation.pool.objective.prior(), controller.filter
    limits = np.array([limit for limit in (prior.input_limit, controller.input_limit) if limit is not None])
    prior = replace(
        prior,
        target=prior.target if memory is None else np.r_[prior.target, memory.start],
        input_limit=np.array([limits[:, 0].max(axis=0), limits[:, 1].min(axis=0)]) if len(limits) else None,
    )
    actor = Actor.from_law(controller.K, controller.offset, None, prior)
    return _Recorder(simulation.pool, prior, memory, 0), actor
