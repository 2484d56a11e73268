"""The course of a run: rounds of identification and then, unless the model has proved good, tuning on the simulator."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.rewards import violations

from .design import ModelOptimum, predicted_improvement
from .model import IdentifiedModel
from .probing import first_tuning, tune
from .progress import Outlook, Plan, Progress
from .rounds import designed, explored, first_rounds, fitted, is_trusted

# The shares of the budget after which tuning begins: on a curved plant, and on a linear one whose risk the model
# does not give.
TUNE_CURVED, TUNE_LINEAR = 0.1, 0.3


def iterate(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, dict[str, Any]]:
    """The progress after one more round or step of tuning, and the curves to log."""
    if progress.tuning is None:
        progress, runs = _identify(sampler, progress, plan)
    else:
        progress, runs = tune(sampler, progress, plan)
    sizes = [run.rewards.size for run in runs]

    def mean(name: str) -> Array | None:
        values = [getattr(run, name) for run in runs]
        return None if values[0] is None else np.average([each.mean(axis=(-2, -1)) for each in values], 0, sizes)

    keys = {"return": "rewards", "cost": "quadratic_costs", "risk": "violations"}
    scalars = {f"rollout/{key}": mean(name) for key, name in keys.items()}
    if (outlook := progress.outlook).cost is not None:
        scalars |= {"expected/cost": np.array(outlook.cost), "expected/risk": outlook.risk}
    return progress, scalars


def _identify(sampler: Sampler, progress: Progress, plan: Plan) -> tuple[Progress, list[Rollout]]:
    goal, prior, before = plan.goal, sampler.prior.unwindowed(), sampler.taken
    rounds = progress.rounds or first_rounds(sampler, progress.start, plan.exploration)
    plan = replace(plan, left=max(plan.left - (sampler.taken - before), 1))
    rounds, runs = explored(sampler, rounds, goal, plan.within(rounds.size(plan.most)))
    if goal.delta is not None:
        violations(runs[0], len(goal.delta))
    plan = plan.after(sum(run.rewards.size for run in runs))
    rounds, estimate = fitted(rounds, prior, goal, plan.least_history)
    rounds, found = designed(rounds, estimate, sampler, plan.exploration)
    progress = replace(progress, rounds=rounds, outlook=Outlook())
    if estimate is None or found is None or not rounds.is_held:
        return progress, runs
    progress = replace(progress, outlook=Outlook.of(estimate, found))
    if plan.done < TUNE_CURVED:
        return progress, runs
    if is_trusted(rounds, estimate, found):
        return _concluded(progress, estimate, found, plan) if plan.left <= 0 else progress, runs
    if plan.done >= (TUNE_LINEAR if rounds.is_linear else TUNE_CURVED) and plan.left > 0:
        with suppress(InputError, np.linalg.LinAlgError):
            if (tuning := first_tuning(sampler, rounds, estimate, found, plan)) is not None:
                progress = replace(progress, rounds=replace(rounds, kept=()), tuning=tuning)
    return progress, runs


def _concluded(progress: Progress, estimate: IdentifiedModel, found: ModelOptimum, plan: Plan) -> Progress:
    """With the model's last design, unless the start is as good."""
    assert progress.rounds is not None
    improvement, history = predicted_improvement(estimate, found, generator(plan.seed)), estimate.prior.history
    if estimate.prior.history_of(progress.start) <= history and not found.is_out_of_reach:
        start = estimate.loop(weights := estimate.prior.lengthened(progress.start, history))
        if start is not None and (plan.goal.delta is None or (start.risk <= plan.goal.delta).all()):
            # The design loses the improvement on the true plant, and seems to gain as much on its own model.
            gain = start.lagrangian(found.lam) - found.loop.lagrangian(found.lam)
            if gain < 2 * improvement * estimate.cost(found.loop):
                found, improvement = replace(found, weights=weights, loop=start), 2 * improvement
    rounds = replace(progress.rounds, actor=replace(progress.rounds.actor, weights=found.weights))
    return replace(progress, rounds=rounds, outlook=replace(Outlook.of(estimate, found), improvement=improvement))
