"""NPG with its defaults and no starting gain, on each problem file in the folder $PLANTS, or on the built-in ones."""

import os
from collections.abc import Iterator
from pathlib import Path

from accuracy import train
from common import Row, verdict

from cclqr_gym import InputError, Problem, load_problem, score, solve

BUILT_IN = "dcdc", "laplacian", "building", "wind-turbine"


def row(problem: Problem, train=train, points: float = 0.3) -> Row:
    """The risk from delta and the cost from the optimum, beside what the run says of itself."""
    work, target = f"`{problem.name}`, {problem.n} states", f"delta + {points} points, optimum + 2 %"
    try:
        model, elapsed = train(problem.replace(initial_gain=None))
    except InputError as error:
        return work, f"stops: {str(error).split('.')[0]}", target, verdict(False)
    found = score(problem, model.controller)
    risk, cost = 100 * (found.risk - problem.deltas).max(), 100 * (found.cost / solve(problem).score.cost - 1)
    here = f"risk {risk:+.2f} points, cost {cost:+.3g} %" if found.stable else "unstable"
    says = f"says {'not ' * (not model.verdict.met)}met, {model.status}"
    says += ", falsely" * bool((model.verdict.met and not risk <= 0) or (model.converged and not cost <= 2))
    return (
        work,
        f"{here}, {elapsed:.0f} s, {model.check_steps:.2g} steps of checks; {says}",
        target,
        verdict(risk <= points and cost <= 2),
    )


def problems() -> Iterator[Problem]:
    folder = os.environ.get("PLANTS")
    return map(load_problem, sorted(Path(folder).iterdir()) if folder else BUILT_IN)


def measure() -> Iterator[Row]:
    return map(row, problems())
