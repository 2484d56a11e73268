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

from .design import Design, aim_inside, design, errors, step_variance
from .estimate import Estimate
from .probing import first_tuning, tune
from .progress import Outlook, Plan, Progress
from .rounds import Rounds, designed, explored, first_rounds, fitted, is_trusted
from .tuning import Run

# The shares of the budget after which tuning begins: on a curved plant, and on a linear one whose risk the model
# does not give. With a delta, the steps after the last run without exploration, to check the model.
TUNE_CURVED, TUNE_LINEAR, CHECK = 0.1, 0.3, 0.7
DISAGREES = 4.0  # standard errors between a model's risk and the measured one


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
    is_plain = goal.delta is not None and not prior.is_linear and rounds.is_held and plan.done >= CHECK
    weights, samples = rounds.actor.weights, plan.within(rounds.size(plan.most))
    rounds, runs = explored(sampler, rounds, goal, samples, is_plain)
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
    if is_trusted(rounds, estimate, found) and not (is_plain and _disagrees(estimate, weights, runs[0], rounds)):
        return _concluded(progress, estimate, found, plan) if plan.left <= 0 else progress, runs
    if plan.done >= (TUNE_LINEAR if rounds.is_linear else TUNE_CURVED) and plan.left > 0:
        with suppress(InputError, np.linalg.LinAlgError):
            tuning = first_tuning(sampler, rounds, estimate, found, plan)
            progress = replace(progress, rounds=replace(rounds, kept=()), tuning=tuning)
    return progress, runs


def _disagrees(estimate: Estimate, weights: Array, rollout: Rollout, rounds: Rounds) -> bool:
    """Whether a run without exploration shows other risks than the model gives for its weights."""
    if weights.shape[1] != len(estimate.prior.target) + 1:
        return False
    if (loop := estimate.loop(weights)) is None:
        return True
    run = Run.in_rollout(rollout, estimate.goal.delta, rounds.burn_in)
    error = np.sqrt(step_variance(loop) / run.steps) + 1 / run.steps
    return bool((np.abs(run.blocks[1:].mean(axis=1) - loop.risk) > DISAGREES * error).any())


def _concluded(progress: Progress, estimate: Estimate, found: Design, plan: Plan) -> Progress:
    """With the model's last design, aimed inside delta by what its errors call for, unless the start is as good."""
    assert progress.rounds is not None
    delta, (error, saving), price = plan.goal.delta, errors(estimate, found, generator(plan.seed)), 0.0
    aim = np.ones(len(error))
    if delta is not None and not found.is_out_of_reach:
        aim = aim_inside(delta, error, np.sqrt(step_variance(found.loop) / plan.test_budget))
        with suppress(InputError, np.linalg.LinAlgError):
            found = found if (safer := design(estimate, aim=aim)).is_out_of_reach else safer
        price = float(found.lam @ (delta - found.loop.risk)) / (estimate.cost(found.loop) + 1e-300)
    history = estimate.prior.history
    if estimate.prior.history_of(progress.start) <= history and not found.is_out_of_reach:
        weights = estimate.prior.lengthened(progress.start, history)
        if (start := estimate.loop(weights)) is not None and (start.risk <= aim).all():
            # The design loses the saving on the true plant, and seems to gain as much on its own model.
            gain = start.cost - found.loop.cost + (delta is None) * found.lam @ (start.risk - found.loop.risk)
            if gain < 2 * saving * estimate.cost(found.loop):
                found, saving = replace(found, weights=weights, loop=start), 2 * saving
    rounds = replace(progress.rounds, actor=replace(progress.rounds.actor, weights=found.weights))
    outlook = replace(Outlook.of(estimate, found), saving=saving, margin_price=price)
    return replace(progress, rounds=rounds, outlook=outlook)
