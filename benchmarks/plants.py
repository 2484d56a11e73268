"""NPG with its defaults and no starting gain, on each problem file in the folder $PLANTS, or on the built-in ones."""

import os
from collections.abc import Iterator
from pathlib import Path

from accuracy import train
from common import Row, verdict

from cclqr_gym import InputError, load_problem, score, solve


def measure() -> Iterator[Row]:
    folder = os.environ.get("PLANTS")
    for source in sorted(Path(folder).iterdir()) if folder else ("dcdc", "laplacian", "building", "wind-turbine"):
        problem = load_problem(source).replace(initial_gain=None)
        work, target = f"`{problem.name}`, {problem.n} states", "delta + 0.3 points, optimum + 2 %"
        try:
            model, elapsed = train(problem)
        except InputError as error:
            yield work, f"stops: {str(error).split('.')[0]}", target, verdict(False)
            continue
        found = score(problem, model.controller)
        risk, cost = (
            100 * (found.risk - problem.deltas).max(),
            100 * (found.cost / solve(problem).score.cost - 1),
        )
        here = f"risk {risk:+.2f} points, cost {cost:+.3g} %" if found.stable else "unstable"
        says = f"says {'not ' * (not model.verdict.met)}met, {'not ' * (not model.converged)}converged"
        yield work, f"{here}, {elapsed:.0f} s; {says}", target, verdict(risk <= 0.3 and cost <= 2)
