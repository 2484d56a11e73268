"""Judge any controller by simulation, with confidence intervals."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.intervals import mean_interval, risk_interval
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import Score, score
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files import ProblemSource, load_problem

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
TIMED_DECISIONS = 31  # enough for a steady median


@dataclass(frozen=True)
class Evaluation:
    """Simulated long-run cost and risks, each with its 95 % interval as (low, high).

    A controller that `diverged` has infinite cost and NaN risks. `exact` is there for a linear or
    affine controller: mind its `caveats`. `settled` is False if the loop is too slow for the burn-in.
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


def time_constant(problem: Problem, policy: Any = None) -> float:
    """The steps in which the loop forgets a disturbance. LQR's stands in for a policy that is not linear."""
    controller = _linear(policy)
    radius = spectral_radius(problem.A - problem.B @ (problem.lqr_gain if controller is None else controller.K))
    return 1 / (1 - radius) if radius < 1 else 1.0


def burn_in_steps(problem: Problem, policies: list[Any]) -> int:
    """A burn-in long enough for each of the policies."""
    slowest = max(time_constant(problem, policy) for policy in policies)
    return min(math.ceil(BURN_IN * slowest) + problem.n + EXTRA_BURN_IN, MAX_BURN_IN)


def evaluate(
    problem: ProblemSource, policy: Any, *, steps: int = 1_000_000, seed: int = 0, burn_in: int | None = None
) -> Evaluation:
    """Simulate a policy without exploration noise, on independent replicas of the plant.

    The noise depends on `steps`, `seed` and `burn_in` alone, so policies that share them meet the same noise.

    Args:
        problem: A name, a path or a `Problem`.
        policy: A `Controller`, a baseline, an SB3 model, or anything else with SB3's `predict`.
        steps: The steps that count, over all replicas.
        seed: Seeds the noise.
        burn_in: The steps to discard at the start of each replica; by default eight time constants.
    """
    problem, steps = load_problem(problem), check.count("steps", steps)
    controller = _linear(policy)
    if controller is not None and controller.K.shape != (problem.m, problem.n):
        found = check.shape_text(controller.K.shape)
        raise InputError(f"the controller's gain is {found}, but {problem.name} needs {problem.m} x {problem.n}")
    exact = None if controller is None else score(problem, controller)
    burn_in = burn_in_steps(problem, [policy]) if burn_in is None else check.count("burn_in", burn_in, 0)
    replicas = int(np.clip(steps // (BURN_INS_PER_REPLICA * burn_in + 1), MIN_REPLICAS, MAX_REPLICAS))
    length = max(steps // replicas, 1)
    simulator = Simulator(Dynamics(problem, 0.0), replicas, None, check.count("seed", seed, 0))
    actor = controller or policy

    def act(t: int, x: Array) -> Array:
        return checked_action(actor.predict(x.T, deterministic=True)[0], (replicas, problem.m)).T

    totals = np.zeros((1 + len(problem.constraints), replicas))
    diverged = exact is not None and not exact.stable
    chunk = max(1, CHUNK // (replicas * problem.n))
    for first in [*range(-burn_in, 0, chunk), *range(0, length, chunk)]:
        rollout = simulator.run(act, min(chunk, -first if first < 0 else length - first))
        if diverged := diverged or bool(rollout.diverged.any()):
            break
        if first >= 0:
            assert rollout.quadratic_costs is not None and rollout.violations is not None
            totals[0] += np.sum(rollout.quadratic_costs, axis=0)
            totals[1:] += np.sum(rollout.violations, axis=1)

    costs, shares = totals[0] / length, totals[1:] / length
    correlation_time = time_constant(problem, policy)
    facts = (
        diverged,
        burn_in >= MIN_BURN_IN * correlation_time,
        exact,
        replicas * length,
        costs,
        _decision_time(actor, simulator.x),
    )
    if diverged:
        unknown = np.full(len(shares), np.nan)
        return Evaluation(math.inf, (math.inf, math.inf), unknown, np.column_stack([unknown, unknown]), *facts)
    risk_ci = np.array([risk_interval(share, length, correlation_time) for share in shares])
    return Evaluation(float(costs.mean()), mean_interval(costs), shares.mean(axis=1), risk_ci, *facts)


def _decision_time(policy: Any, states: Array) -> float:
    """The median time of a decision for one state, as in deployment. Batches are far cheaper for each state."""
    times = []
    for x in states.T[:TIMED_DECISIONS]:
        start = time.perf_counter()
        policy.predict(x, deterministic=True)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _linear(policy: Any) -> Controller | None:
    """The `Controller` that a policy amounts to, if it says so."""
    return policy if isinstance(policy, Controller) else getattr(policy, "controller", None)
