"""One decision of scenario MPC on the UAV, beside SCIP through cvxpy on the same state and scenarios."""

import runpy
import time
from pathlib import Path

import numpy as np

from cclqr_gym.baselines import ScenarioMPC
from cclqr_gym.core.validation import Array

REFERENCE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "tests" / "baselines" / "scip_reference.py"))
STATES = 3
REPEATS = 200


def visited_states(policy: ScenarioMPC) -> Array:
    """Independent states from the policy's own closed loop. Getting there also compiles the search."""
    problem, rng = policy.problem, np.random.default_rng(0)
    x = np.zeros((STATES, problem.n))
    for _ in range(50):
        x = x @ problem.A.T + policy.predict(x)[0] @ problem.B.T + problem.noise.sample(rng, STATES).T
    return x


def compare(policy: ScenarioMPC, x: Array) -> tuple[float, float]:
    """The processor seconds of `predict` and of SCIP for one decision, having checked that they agree."""
    before, ours = policy.rng.bit_generator.state, time.process_time()
    for _ in range(REPEATS):
        policy.rng.bit_generator.state = before  # so that each repeat meets the scenarios that SCIP will
        u = policy.predict(x)[0]
    ours = (time.process_time() - ours) / REPEATS

    policy.rng.bit_generator.state = before
    w = policy.draw_scenarios(1)
    plan = policy.planner.plan(x[None], w)[0][0]
    start = time.process_time()
    least, _ = REFERENCE["scip_optimum"](policy.problem, policy.lam, x, w[0])
    peer = time.process_time() - start
    value = REFERENCE["objective"](policy.problem, policy.lam, plan, x, w[0])
    if not (np.array_equal(u, plan[0]) and np.isclose(value, least, rtol=1e-5)):
        raise RuntimeError(f"from {x}, the plan costs {value}, but SCIP's costs {least}")
    return ours, peer


def measure() -> list[tuple[str, str, str, str]]:
    """Rows of (work, ours, peer, ratio)."""
    rows = []
    for lam in (10, 100):
        policy = ScenarioMPC("uav", lam, seed=0)
        ours, peer = np.mean([compare(policy, x) for x in visited_states(policy)], axis=0)
        work = f"one MPC decision at lam = {lam}, same optimum"
        rows.append((work, f"{1e3 * ours:.3f} ms", f"SCIP through cvxpy: {peer:.2f} s", f"{peer / ours:,.0f}×"))
    return rows
