"""Run an agent on replicas of its environment until its long run shows, and other policies on the same noise."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym.certification import evaluation
from cclqr_gym.certification.estimate import REPLICAS, Estimate
from cclqr_gym.certification.evaluation import Evaluation
from cclqr_gym.certification.intervals import is_rising
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.simulator import Simulator
from cclqr_gym.envs.stepper import NOISE_BLOCK
from cclqr_gym.exact.detuning import free_loop
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.sampling.policy import acting

from .adapters import Adapter
from .replicas import Blueprint, Replica, Unseen

MAX_STEPS = 1e8  # every step is kept, and takes tens of microseconds
LONGER = 5  # the factor by which a burn-in that was too short grows
# A loop that drifts away like a random walk, too slowly to reach the bound on the state, doubles its cost when the
# time doubles. It is told by this much of that rise, after at least so many steps, to this multiple of LQR's cost.
DRIFT_RISE, DRIFT_STEPS, DRIFT_LEVEL = 1.3, 2000, 10
INFLUENCED = "the agent has a memory of its own or acts at random. If it explores, that is in these figures"


@dataclass(frozen=True)
class LongRun:
    """An agent's figures, and the steps behind them: replica × step × (the cost, then each indicator)."""

    evaluation: Evaluation
    steps: Array
    burn_in: int
    seeds: list[np.random.SeedSequence]  # of each replica's noise
    correlation_time: float


def long_run(agent: Adapter, blueprint: Blueprint, steps: int, seed: int, burn_in: int | None = None) -> LongRun:
    """Run for about that many steps. Unless the burn-in is given, a loop that has not settled gets a longer one."""
    problem, task = blueprint.dynamics.problem, blueprint.task
    known = [None] + ([] if task is None else [Controller(task.K, task.offset, filter=task.filter)])
    slowest = max(evaluation.correlation_time_of(problem, each) for each in known)
    if burn_in is not None:
        return _attempt(agent, blueprint, steps, seed, burn_in, slowest)
    found = _attempt(agent, blueprint, steps, seed, evaluation.burn_in_steps(problem, known), slowest)
    longest = max(steps // REPLICAS, DRIFT_STEPS)
    while not (found.evaluation.settled or found.evaluation.diverged) and found.burn_in < longest:
        found = _attempt(agent, blueprint, steps, seed, min(LONGER * found.burn_in, longest), slowest)
    return found


def on_the_same_noise(problem: Problem, policy: Any, run: LongRun) -> Array | None:
    """The `steps` of a policy in the plant's units, or None if it diverges."""
    simulator = Simulator(Dynamics(problem, 0.0), len(run.seeds), None, 0)
    simulator.streams = dict(enumerate(map(generator, run.seeds)))
    act, parts, total = acting(policy, (simulator.copies, problem.m)), [], run.burn_in + run.steps.shape[1]
    for _ in range(math.ceil(total / NOISE_BLOCK)):  # in the blocks in which a single plant draws its noise
        rollout = simulator.run(act, NOISE_BLOCK)
        if rollout.diverged.any():
            return None
        assert rollout.quadratic_costs is not None and rollout.violations is not None
        parts.append(np.concatenate([rollout.quadratic_costs[None], rollout.violations]).T)
    return np.concatenate(parts, axis=1)[:, run.burn_in : total]


def advance(agent: Adapter, replicas: list[Replica], steps: int) -> Array | None:
    """The next steps of every plant, or None as soon as one diverges. A wrapper may take several for an action."""
    tallies, copies = [tally for replica in replicas for tally in replica.tallies], len(replicas[0].tallies)
    for _ in range(steps):
        if all(tally.steps >= steps for tally in tallies):
            break
        actions = agent.act([each for replica in replicas for each in replica.observations])
        for i, replica in enumerate(replicas):
            replica.step(actions[i * copies : (i + 1) * copies])
        if any(tally.diverged for tally in tallies):
            return None
    if any(tally.steps < steps for tally in tallies):
        raise Unseen("a wrapper answers without stepping the plant inside it. Leave that wrapper out")
    return np.array([tally.take(steps) for tally in tallies])


def _attempt(agent: Adapter, blueprint: Blueprint, steps: int, seed: int, burn_in: int, slowest: float) -> LongRun:
    """One run. `slowest` is the correlation time that is known without the agent."""
    problem, replicas = blueprint.dynamics.problem, blueprint.replicas(REPLICAS, np.random.SeedSequence(seed))
    seeds = [tally.seed for replica in replicas for tally in replica.tallies]
    length, groups = max(steps // len(seeds), 1), [replicas] if agent.is_batched else [[each] for each in replicas]
    parts, start = [], time.perf_counter()
    for group in groups:
        agent.state = None
        if (part := advance(agent, group, burn_in + length)) is None:
            break
        parts.append(part)
    seconds = (time.perf_counter() - start) / (len(seeds) * (burn_in + length))  # of a whole step, in a batch
    if (is_influenced := agent.has_hidden_influence()) and not agent.is_batched and blueprint.copies > 1:
        raise InputError(
            "the function gives other actions for the same observation, so it may have a memory, which the "
            f"environment's {blueprint.copies} copies would share. Give an environment with one copy"
        )
    if len(parts) < len(groups) or _drifts_away(problem, (run := np.concatenate(parts))[..., 0]):
        found = evaluation.divergence(len(problem.constraints), len(seeds), len(seeds) * length, seconds)
        return LongRun(found, np.empty(0), burn_in, seeds, math.inf)
    # The replicas' means scatter by twice the correlation time, or by half the burn-in if the loop is slower than that.
    costs, run = run[:, burn_in // 2 :, 0], run[:, burn_in:]
    correlation_time = max(slowest, costs.shape[1] * costs.mean(axis=1).var() / (costs.var() or 1.0) / 2)
    found = evaluation.judged_on_plant(
        problem, Estimate.of_steps(run.transpose(2, 0, 1), burn_in, correlation_time), seconds
    )
    found = replace(found, caveats=found.caveats + (INFLUENCED,) * is_influenced)
    return LongRun(found, run, burn_in, seeds, correlation_time)


def _drifts_away(problem: Problem, costs: Array) -> bool:
    if (steps := costs.shape[1]) < DRIFT_STEPS:
        return False
    early, middle, late = (costs[:, steps // (2 * part) : steps // part].mean(axis=1) for part in (8, 2, 1))
    if not late.mean() > max(DRIFT_RISE * middle.mean(), DRIFT_LEVEL * free_loop(problem).cost):
        return False
    return bool((early > 0).all()) and (is_rising(rise := np.log(late / early)) or bool((rise > 0).all()))
