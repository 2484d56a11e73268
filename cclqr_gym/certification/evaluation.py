"""Judge any controller by simulation, with confidence intervals."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import RUNS_AWAY, Score, closed_loop, score
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.sampling.base import correlation_time
from cclqr_gym.sampling.policy import PolicySampler, is_recurrent

from .budget import COCHRAN
from .estimate import BURN_IN, MAX_BURN_IN, MAX_REPLICAS, MIN_BURN_IN, Estimate, burn_in_for, measure, replicas_for

EXTRA_BURN_IN = 10  # steps, and one more for each state, since a deadbeat loop has no time constant
MAX_STEPS = 1e12  # about a day's simulation of the smallest plant
STEPS_PER_SQUARED_SKEWNESS = 4 * COCHRAN  # since steps are correlated
RESOLUTION = 100  # a noise must span this many floats at its state's level, or rounding shows in the figures
TIMED_DECISIONS = 31  # enough for a steady median
NOT_SETTLED = "the loop had not settled after the burn-in, so simulation cannot tell its long-run cost and risk"


@dataclass(frozen=True)
class Evaluation:
    """Simulated long-run cost and risks, each with its 95 % interval as (low, high).

    A controller that `diverged` has infinite cost and NaN risks. `exact` is there for a linear or
    affine controller: mind its `caveats`. `settled` is False if the loop is too slow for the burn-in.
    Where an interval cannot be had, it is left open, and `caveats` says why.
    """

    cost: float
    cost_ci: tuple[float, float]
    risk: Array
    risk_ci: Array
    diverged: bool
    settled: bool
    exact: Score | None
    steps: int
    replica_costs: Array = field(repr=False)  # paired across policies that met the same noise
    seconds_per_decision: float
    caveats: tuple[str, ...] = ()


def time_constant(problem: Problem, policy: Any = None) -> float:
    """The steps in which the loop forgets a disturbance. LQR's stands in for a policy that is not linear."""
    loop = closed_loop(problem, _linear(policy) or Controller.from_design(problem))
    if loop is None:  # only input limits can hold such a loop, and it then moves at the plant's own pace
        radius = spectral_radius(problem.A)
        return 1 / (1 - radius) if radius < 1 else 1.0
    slowest = 1 / (1 - spectral_radius(loop.closed))
    least = MIN_BURN_IN / 2  # in time constants
    # The filter for nearly noiseless sensors can have a very slow mode that hardly shows, and is not worth the wait.
    if least * slowest > MAX_BURN_IN / 2:
        slowest = min(slowest, loop.settling_time(math.exp(-BURN_IN)) / least)
    return max(slowest, (problem.delay.max() + 1) / least)  # a delay line is all poles at zero


def correlation_time_of(problem: Problem, policy: Any) -> float:
    """That of the loop's variance."""
    return correlation_time(1 - 1 / time_constant(problem, policy))


def burn_in_steps(problem: Problem, policies: list[Any]) -> int:
    """A burn-in long enough for each of the policies."""
    return burn_in_for(max(correlation_time_of(problem, policy) for policy in policies), problem.n + EXTRA_BURN_IN)


def steps_in_a_second(problem: Problem) -> int:
    """Roughly, of a controller. They pin a risk of 1 % to a few parts in a hundred."""
    return 4_000_000 // (1 + problem.plant.n // 8)


def evaluate_on_plant(problem: Problem, policy: Any, steps: int, seed: int, burn_in: int | None) -> Evaluation:
    """`evaluate`, for a policy whose `predict` goes from outputs to inputs."""
    steps = check.count("steps", steps, 1, MAX_STEPS)
    controller = _linear(policy)
    if controller is not None and (len(controller.K), len(controller.states)) != (problem.m, len(problem.outputs)):
        has, needed = f"{len(controller.K)} x {len(controller.states)}", f"{problem.m} x {len(problem.outputs)}"
        raise InputError(f"the controller has {has} inputs and outputs, but {problem.name} needs {needed}")
    exact = None if controller is None else score(problem, controller)
    if burn_in is None:
        burn_in = burn_in_steps(problem, [policy])
    burn_in = check.count("burn_in", burn_in, 0, MAX_STEPS / MAX_REPLICAS)
    sampler = PolicySampler(problem, replicas := replicas_for(steps, burn_in), check.count("seed", seed, 0))
    steps, found = replicas * max(steps // replicas, 1), None
    if exact is None or exact.stable or exact.caveats:
        found = measure(sampler, controller or policy, steps, burn_in, correlation_time_of(problem, policy))
    seconds = decision_time(controller or policy, sampler.simulator.observations())
    if found is None or found.diverged:
        return divergence(len(problem.constraints), replicas, steps, seconds, exact)
    return judged_on_plant(problem, found, seconds, exact)


def divergence(constraints: int, replicas: int, steps: int, seconds: float, exact: Score | None = None) -> Evaluation:
    """The figures of a loop that has none."""
    unknown, costs = np.full((constraints, 2), np.nan), np.full(replicas, np.inf)
    return Evaluation(math.inf, (math.inf,) * 2, unknown[:, 0], unknown, True, False, exact, steps, costs, seconds)


def judged(found: Estimate, seconds: float, is_settled: bool, caveats: tuple[str, ...]) -> Evaluation:
    """The figures of an estimate. Any caveat leaves the intervals open."""
    cost_ci, risk_ci = (0.0, math.inf), np.tile([0.0, 1.0], (len(found.risk), 1))
    if not caveats:
        cost_ci, risk_ci = found.cost_interval(), found.risk_intervals()
    figures = found.cost, cost_ci, found.risk, risk_ci
    return Evaluation(*figures, False, is_settled, None, found.steps, found.costs, seconds, caveats)


def judged_on_plant(problem: Problem, found: Estimate, seconds: float, exact: Score | None = None) -> Evaluation:
    """The same, with what the model says against them."""
    is_settled = not (found.why_unknown() or found.drifts)
    evaluation = replace(
        judged(found, seconds, is_settled, _why_nothing_is_known(problem, is_settled, exact)), exact=exact
    )
    if evaluation.caveats or not (caveats := _why_the_cost_is_unknown(problem, found.steps)):
        return evaluation
    return replace(evaluation, cost_ci=(max(evaluation.cost_ci[0], 0.0), math.inf), caveats=caveats)


def _why_nothing_is_known(problem: Problem, is_settled: bool, exact: Score | None) -> tuple[str, ...]:
    if exact is not None and RUNS_AWAY in exact.caveats:
        return (RUNS_AWAY,)
    if not is_settled:
        return (NOT_SETTLED,)
    noise = np.sqrt(np.abs(np.diag(problem.noise.w_covariance)))
    if ((noise > 0) & (noise < RESOLUTION * np.spacing(np.abs(problem.target)))).any():
        return ("the noise is lost in the round-off of the target, so simulation cannot tell its effect",)
    return ()


def _why_the_cost_is_unknown(problem: Problem, steps: int) -> tuple[str, ...]:
    if math.isinf(skewness := problem.noise.cost_skewness()):
        return ("under this noise the cost has no variance, so no simulation can bound it from above",)
    if steps < (needed := STEPS_PER_SQUARED_SKEWNESS * skewness**2):
        return (f"the cost is so skewed under this noise that it takes {needed:,.0f} steps to bound it from above",)
    return ()


def decision_time(policy: Any, outputs: Array) -> float:
    """The median time of a decision for one observation, as in deployment. Batches are far cheaper for each."""
    times, first = [], {"episode_start": np.ones(1, dtype=bool)} if is_recurrent(policy) else {}
    for y in outputs[:TIMED_DECISIONS]:
        start = time.perf_counter()
        policy.predict(y, deterministic=True, **first)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _linear(policy: Any) -> Controller | None:
    """The `Controller` that a policy amounts to, if it says so."""
    return policy if isinstance(policy, Controller) else getattr(policy, "controller", None)
