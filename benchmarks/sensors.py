"""Design and learning with sensors and delays, beside the fully measured UAV."""

from collections.abc import Iterator

import numpy as np
from accuracy import UAV, train
from common import Row, random_plant, seconds, verdict

from cclqr_gym import Problem, load_problem, score, solve

POSITIONS = {"outputs": ["x", "y"], "initial_gain": None}
VARIANTS = {
    "two position sensors": POSITIONS | {"sensor_noise": [1, 0.01]},
    "the same, free of noise": POSITIONS,
    "a delay of one step": {"delay": 1},
    "a rate weight": {"rate_weight": 1},
    "a cross weight": {"N": [[0.3, 0], [0, 0], [0, 0.3], [0, 0]]},
}
SEEDS = (11, 12, 13)


def solving(name: str, plain: Problem, keys: dict, delta: float, repeats: int) -> Row:
    """The problem is built inside the timing, since that is where its filter is designed."""
    ours, theirs = seconds(
        lambda: solve(plain.replace(**keys), delta=delta), lambda: solve(plain.replace(), delta=delta), repeats=repeats
    )
    return (
        f"`solve` with {name}",
        f"{1e3 * ours:.3g} ms",
        f"without: {1e3 * theirs:.3g} ms",
        f"{ours / theirs:.2f}× the time",
    )


def measure() -> Iterator[Row]:
    for name, keys in VARIANTS.items():
        yield solving(name, UAV, keys, 0.15, 20)
    sensors = {"C": np.random.default_rng(1).normal(size=(30, 40)), "sensor_noise": 0.01}
    yield solving("30 sensors on 40 states", random_plant(40, 10), sensors, 0.14, 3)
    problem = UAV.replace(**VARIANTS["two position sensors"])
    for delta in (0.15, 0.1):
        best, found = solve(problem, delta=delta).score.cost, []
        for seed in SEEDS:
            model, elapsed = train(problem.with_delta(delta), seed=seed)
            result = score(problem, model.controller)
            found.append((100 * result.risk[0], 100 * (result.cost / best - 1), elapsed, not model.verdict.met))
        risk, excess, elapsed, unmet = np.max(found, axis=0)
        yield (
            f"NPG with two position sensors, delta = {100 * delta:g} %, worst of {len(SEEDS)} seeds",
            f"risk {risk:.2f} %, cost +{excess:.2f} %, {elapsed:.0f} s",
            "delta + 0.1 points, optimum + 2 %",
            verdict(risk <= 100 * delta + 0.1 and excess <= 2 and not unmet),
        )
    shower = load_problem("shower")
    model, elapsed = train(shower, affine=True, seed=SEEDS[0])
    result, optimum = score(shower, model.controller), solve(shower, affine=True).score.cost
    here = f"risk {100 * result.risk[0]:.2f} %, cost +{100 * (result.cost / optimum - 1):.1f} %, {elapsed:.0f} s"
    passed = result.risk[0] <= shower.deltas[0] + 0.001 and result.cost <= 1.02 * optimum
    yield "NPG on `shower`, affine, delta = 3.5 %", here, "delta + 0.1 points, optimum + 2 %", verdict(passed)
