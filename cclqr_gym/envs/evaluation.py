"""Judge any controller by simulation, with confidence intervals."""

import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.intervals import is_rising, mean_interval, risk_interval
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import RUNS_AWAY, Score, closed_loop, score
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .dynamics import Dynamics, checked_action
from .simulator import Simulator

# The burn-in, in time constants. After the lesser, the start's effect on a mean is down to 2 %.
BURN_IN, MIN_BURN_IN = 8, 4
# It has these steps more, and one for each state, since a deadbeat loop has no time constant.
EXTRA_BURN_IN = 10
MAX_BURN_IN = 50_000  # beyond this it would be most of the work
# Enough replicas for Student's t, and no more than fill NumPy's loops. Each is this many burn-ins long, if it can be.
MIN_REPLICAS, MAX_REPLICAS, BURN_INS_PER_REPLICA = 32, 512, 10
CHUNK = 2**18  # numbers in one rollout, which then stays in the processor's cache
MAX_STEPS = 1e12  # about a day's simulation of the smallest plant
STEPS_PER_SQUARED_SKEWNESS = 100  # four times Cochran's rule for a mean to be normal, since steps are correlated
RESOLUTION = 100  # a noise must span this many floats at its state's level, or rounding shows in the figures
TIMED_DECISIONS = 31  # enough for a steady median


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
    # The filter for nearly noiseless sensors can have a very slow mode that hardly shows, and is not worth the wait.
    if BURN_IN * slowest > MAX_BURN_IN:
        slowest = min(slowest, loop.settling_time(math.exp(-BURN_IN)) / MIN_BURN_IN)
    return max(slowest, (problem.delay.max() + 1) / MIN_BURN_IN)  # a delay line is all poles at zero


def burn_in_steps(problem: Problem, policies: list[Any]) -> int:
    """A burn-in long enough for each of the policies."""
    slowest = max(time_constant(problem, policy) for policy in policies)
    return min(math.ceil(BURN_IN * slowest) + problem.n + EXTRA_BURN_IN, MAX_BURN_IN)


def evaluate_on_plant(problem: Problem, policy: Any, steps: int, seed: int, burn_in: int | None) -> Evaluation:
    """`evaluate`, for a policy whose `predict` goes from readings to inputs."""
    steps = check.count("steps", steps, 1, MAX_STEPS)
    controller = _linear(policy)
    if controller is not None and (len(controller.K), len(controller.states)) != (problem.m, len(problem.outputs)):
        found, needed = f"{len(controller.K)} x {len(controller.states)}", f"{problem.m} x {len(problem.outputs)}"
        raise InputError(f"the controller has {found} inputs and readings, but {problem.name} needs {needed}")
    exact = None if controller is None else score(problem, controller)
    if burn_in is None:
        burn_in = burn_in_steps(problem, [policy])
    burn_in = check.count("burn_in", burn_in, 0, MAX_STEPS / MAX_REPLICAS)
    replicas = int(np.clip(steps // (BURN_INS_PER_REPLICA * burn_in + 1), MIN_REPLICAS, MAX_REPLICAS))
    length = max(steps // replicas, 1)
    simulator = Simulator(Dynamics(problem, 0.0), replicas, None, check.count("seed", seed, 0))
    is_unstable = exact is not None and not exact.stable and not exact.caveats
    sums = None if is_unstable else _simulate(simulator, controller or policy, burn_in, length)
    common: dict[str, Any] = {"exact": exact, "steps": replicas * length}
    common["seconds_per_decision"] = decision_time(controller or policy, simulator.observations())
    if sums is None:
        return divergence(problem, replicas, **common)
    return judged(problem, sums[0] / length, sums[1], burn_in, time_constant(problem, policy), **common)


def divergence(problem: Problem, replicas: int, **common: Any) -> Evaluation:
    """The figures of a loop that has none."""
    unknown, costs = np.full((len(problem.constraints), 2), np.nan), np.full(replicas, np.inf)
    return Evaluation(math.inf, (math.inf,) * 2, unknown[:, 0], unknown, True, False, replica_costs=costs, **common)


def judged(
    problem: Problem, means: Array, trends: Array, burn_in: int, correlation_time: float, **common: Any
) -> Evaluation:
    """The figures, from each replica's mean and trend of the cost, and then of each indicator."""
    costs, shares, steps = means[0], means[1:], common["steps"]
    cost_ci = mean_interval(costs)
    risk_ci = np.array([risk_interval(share, steps // len(costs), correlation_time) for share in shares])
    settled = burn_in >= MIN_BURN_IN * correlation_time and not any(is_rising(s * c) for c in trends for s in (1, -1))
    if caveats := _why_nothing_is_known(problem, settled, common["exact"]):
        cost_ci, risk_ci = (0.0, math.inf), np.tile([0.0, 1.0], (len(shares), 1))
    elif caveats := _why_the_cost_is_unknown(problem, steps):
        cost_ci = max(cost_ci[0], 0.0), math.inf
    figures = float(costs.mean()), cost_ci, shares.mean(axis=1), risk_ci
    return Evaluation(*figures, False, bool(settled), replica_costs=costs, caveats=caveats, **common)


def acting(policy: Any, shape: tuple[int, ...]) -> Callable[[int, Array], Array]:
    """`predict` as the simulator calls it, on columns, carrying any state from one call to the next."""
    state, has_state = None, is_recurrent(policy)

    def act(t: int, y: Array) -> Array:
        nonlocal state
        carried = {"state": state, "episode_start": np.full(shape[0], state is None)} if has_state else {}
        u, state = policy.predict(y.T, deterministic=True, **carried)
        return checked_action(u, shape).T

    return act


def _simulate(simulator: Simulator, policy: Any, burn_in: int, length: int) -> tuple[Array, Array] | None:
    """For each replica, the sums of the cost and of each indicator, and their trends in time. None if it diverges."""
    problem, replicas = simulator.dynamics.problem, simulator.copies

    act = acting(policy, (replicas, problem.m))

    sums, trends = np.zeros((2, 1 + len(problem.constraints), replicas))
    chunk = max(1, CHUNK // (replicas * simulator.dynamics.n))
    for first in chain(range(-burn_in, 0, chunk), range(0, length, chunk)):
        rollout = simulator.run(act, min(chunk, -first if first < 0 else length - first))
        if rollout.diverged.any():
            return None
        if first >= 0:
            assert rollout.quadratic_costs is not None and rollout.violations is not None
            values = np.concatenate([rollout.quadratic_costs[None], rollout.violations])
            sums += values.sum(axis=1)
            trends += (first + np.arange(len(rollout.rewards)) - (length - 1) / 2) @ values
    return sums, trends


def _why_nothing_is_known(problem: Problem, settled: bool, exact: Score | None) -> tuple[str, ...]:
    if exact is not None and RUNS_AWAY in exact.caveats:
        return (RUNS_AWAY,)
    if not settled:
        return ("the loop had not settled after the burn-in, so simulation cannot tell its long-run cost and risk",)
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


def decision_time(policy: Any, readings: Array) -> float:
    """The median time of a decision for one reading, as in deployment. Batches are far cheaper for each."""
    times, first = [], {"episode_start": np.ones(1, dtype=bool)} if is_recurrent(policy) else {}
    for y in readings[:TIMED_DECISIONS]:
        start = time.perf_counter()
        policy.predict(y, deterministic=True, **first)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def is_recurrent(policy: Any) -> bool:
    """Whether `predict` takes a state."""
    return "episode_start" in inspect.signature(policy.predict).parameters


def _linear(policy: Any) -> Controller | None:
    """The `Controller` that a policy amounts to, if it says so."""
    return policy if isinstance(policy, Controller) else getattr(policy, "controller", None)
