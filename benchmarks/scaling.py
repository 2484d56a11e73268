"""Time and peak memory of NPG at ten times the steps, environments and states, each in a fresh process."""

import multiprocessing
import resource
import time
from collections.abc import Iterator

from common import Row, random_plant

CASES = {
    "5e6 steps, 512 environments, 4 states": (5e6, 512, 4),
    "10× the steps": (5e7, 512, 4),
    "10× the environments": (5e6, 5120, 4),
    "10× the states (40, with 10 inputs)": (5e6, 512, 40),
}


def run(steps: float, copies: int, states: int) -> tuple[float, float, float]:
    from cclqr_gym import load_problem
    from cclqr_gym.agents import NPG
    from cclqr_gym.exact.reference import ExactReference
    from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

    problem = load_problem("uav") if states == 4 else random_plant(states, 10)
    env = ChanceConstrainedLQRVecEnv(copies, None, problem)
    NPG("LinearPolicy", env).learn(50_000)  # loads the compiled code
    start = time.perf_counter()
    model = NPG("LinearPolicy", env, seed=0).learn(steps)
    elapsed = time.perf_counter() - start
    gap = ExactReference(problem, 10, None, False, float(states == 4)).gap(model.controller)
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, gap


def measure() -> Iterator[Row]:
    first = None
    for name, case in CASES.items():
        # A fork server starts small: a child of this process would inherit its peak.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            elapsed, memory, gap = pool.apply(run, case)
        first = first or (elapsed, memory)
        ratios = f"{elapsed / first[0]:.3g}× the time, {memory / first[1]:.2f}× the memory"
        yield name, f"{elapsed:.2g} s, {memory:.0f} MB, gap {100 * gap:.2g} %", "the first row", ratios
