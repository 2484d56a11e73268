"""Judge controllers on fresh runs of the user's simulator."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cclqr_gym import Controller
from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.agents.common.checking.calibration import BURN_IN, verdict_of
from cclqr_gym.agents.common.checking.measurement import measure
from cclqr_gym.agents.common.checking.pilot import run_pilot
from cclqr_gym.agents.common.sampling.pooled import PooledSampler
from cclqr_gym.core.intervals import mean_interval, risk_interval
from cclqr_gym.envs.evaluation import Evaluation, decision_time
from cclqr_gym.envs.simulator import Rollout

from .simulation import Simulation

PILOT_SHARE = 1 / 2  # of the steps, at most, to find the burn-in


def assess(
    simulation: Simulation, controllers: Sequence[Controller], steps: int, seed: int
) -> list[tuple[Evaluation, Rollout, int]]:
    """Each controller's figures, a stretch of its run and all the steps that it took. They meet the same noise."""
    runs = [_prepared(simulation, controller) for controller in controllers]
    streams, pilots = np.random.SeedSequence(seed).spawn(2), []
    for sampler, actor in runs:
        sampler.restart(streams[0])
        pilots.append(run_pilot(sampler, actor, PILOT_SHARE * steps))
    needed = [each.arrival + math.ceil(BURN_IN * each.correlation_time) for each in pilots if each.is_stable]
    burn_in, deltas, found = min(max(needed, default=1), max(steps // simulation.pool.copies, 1)), simulation.deltas, []
    for controller, (sampler, actor), pilot in zip(controllers, runs, pilots, strict=True):
        sampler.restart(streams[1])
        test = measure(sampler, actor, len(deltas), steps, burn_in)
        reason = verdict_of(test, deltas, burn_in, pilot.correlation_time, 0.05).reason
        notes = (*simulation.notes, *[reason.replace("Train for more steps", "Give more steps")] * bool(reason))
        cost, risk, diverged = test.cost, test.risk, test.diverged or not pilot.is_stable
        cost_ci = (0.0, math.inf) if notes else mean_interval(test.costs)
        bounds = [(0.0, 1.0) if notes else risk_interval(s, test.length, pilot.correlation_time) for s in test.shares]
        if diverged:
            cost, cost_ci, risk, bounds = math.inf, (math.inf, math.inf), risk * np.nan, [(np.nan, np.nan)] * len(risk)
        seconds = decision_time(controller, test.last.states[: len(controller.states), :, 0].T)
        figures = cost, cost_ci, risk, np.array(bounds), diverged, not reason, None, test.steps, test.costs, seconds
        found.append((Evaluation(*figures, notes), test.last, sampler.taken))
    return found


def _prepared(simulation: Simulation, controller: Controller) -> tuple[PooledSampler, Actor]:
    """A sampler that keeps the controller's own memory and limits."""
    prior, memory = simulation.pool.objective.prior(), controller.filter
    limits = np.array([limit for limit in (prior.input_limit, controller.input_limit) if limit is not None])
    prior = replace(
        prior,
        target=prior.target if memory is None else np.r_[prior.target, memory.start],
        input_limit=np.array([limits[:, 0].max(axis=0), limits[:, 1].min(axis=0)]) if len(limits) else None,
    )
    return PooledSampler(simulation.pool, prior, memory, 0), Actor.from_law(
        controller.K, controller.offset, None, prior
    )
