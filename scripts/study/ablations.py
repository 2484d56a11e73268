"""What each of this package's additions to NPG buys: the default, against the default with that part the paper's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binomtest

from cclqr_gym import load_problem, solve
from cclqr_gym.core.formatting import percent
from cclqr_gym.scripts.sweeps.jobs import Job

from .design import FIRST_SEED, PLANT, Budget, Run

LEVEL = 0.05
DELTA_MULTIPLE = 15  # of the steps: the paper's multiplier first moves after a hundred updates
CHECK_STEPS = 1000  # the controllers are scored exactly, so a job's own simulation is not used
RULE = (
    "Each row is the default NPG, against the same with one part replaced by the paper's, at equal steps and seeds. "
    "A gap is from the best linear gain, without exploration; for a delta it is in the cost, after the back-off, "
    "and a run that misses delta ranks below any that keeps it. "
    f"The outcome is that of a two-sided sign test over the seeds, at {percent(LEVEL)}."
)


class Case(NamedTuple):
    """An addition, the argument of NPG that holds it, and a problem on which the default uses it."""

    addition: str
    part: str
    plant: str
    lam: float | None = None  # without one, the goal is the problem's delta


class Score(NamedTuple):
    """Lower is better. A miss comes first, since it is a way to lower the cost."""

    misses: bool
    gap: float


# The UAV fixes its exploration, so it has pairs, and neither smoothed risks nor an adaptive exploration. Pairs need the
# quadratic critic, which therefore cannot be taken away alone there. Updates are seldom taken back but at a large lam.
CASES = (
    Case("pairs", "estimator", PLANT, 100),
    Case("smoothed risks", "estimator", "dcdc", 1.5),
    Case("smoothed risks", "estimator", "wind-turbine", 8),
    Case("quadratic critic", "critic", "dcdc", 1.5),
    Case("adaptive step", "step_rule", PLANT, 100),
    Case("adaptive exploration", "exploration_rule", "dcdc", 1.5),
    Case("backtracking", "backtracking", "dcdc", 100),
    Case("tail average", "averaging", PLANT, 100),
    Case("PI multiplier", "multiplier_rule", PLANT),
)


def jobs(budget: Budget) -> dict[str, list[Job]]:
    """The runs on each plant. Cases with the same goal share their runs of the default."""
    found: dict[str, list[Job]] = {}
    for case in CASES:
        planned = found.setdefault(case.plant, [])
        planned += [job for ablated in (False, True) for job in _jobs(budget, case, ablated) if job not in planned]
    return found


def _jobs(budget: Budget, case: Case, ablated: bool) -> list[Job]:
    training = {"steps": _steps(budget, case)} | ({"ablation": case.part} if ablated else {})
    lam = None if case.lam is None else [case.lam]
    return [
        Job(method="npg", lam=lam, seed=FIRST_SEED + repeat, training=training, evaluation_steps=CHECK_STEPS)
        for repeat in range(budget.ablation_seeds)
    ]


def _steps(budget: Budget, case: Case) -> int:
    return budget.ablation_steps * (DELTA_MULTIPLE if case.lam is None else 1)


def table(budget: Budget, outcomes: Mapping[str, list[Run]]) -> list[dict[str, Any]]:
    """A row for each case, from the outcomes of each plant's jobs. Gaps are in per cent."""
    return [_row(budget, case, outcomes[case.plant]) for case in CASES]


def _row(budget: Budget, case: Case, outcomes: list[Run]) -> dict[str, Any]:
    def runs(ablated: bool) -> list[Run]:
        wanted = [job.model_dump() for job in _jobs(budget, case, ablated)]
        return [next(run for run in outcomes if run["job"] == job) for job in wanted]

    problem, lam = load_problem(case.plant), case.lam or 0.0
    goal = f"delta = {percent(problem.deltas)}" if case.lam is None else f"lam = {case.lam:g}"
    row = {"addition": case.addition, "part": case.part, "problem": case.plant, "goal": goal}
    pairs = [pair for pair in zip(runs(False), runs(True), strict=True) if not any("error" in run for run in pair)]
    if not pairs:
        return row | {"outcome": "not measured: its runs failed"}

    # Not a run's own gap: a fixed exploration is part of its objective, so the two sides would have different optima.
    best = solve(problem, lam=case.lam).score.lagrangian(lam)

    def score(run: Run) -> Score:
        if (found := run.get("exact")) is None:  # it is unstable
            return Score(case.lam is None, np.inf)
        misses = case.lam is None and bool(np.any(found["risk"] > problem.deltas))
        return Score(misses, 100 * ((found["cost"] + lam * sum(found["risk"])) / best - 1))

    scores = [(score(default), score(ablated)) for default, ablated in pairs]
    summary: dict[str, Any] = {"steps": _steps(budget, case), "seeds": len(pairs)}
    for side, found in zip(("with", "without"), zip(*scores, strict=True), strict=True):
        gaps = [each.gap for each in found]
        summary |= {f"gap_{side}": np.median(gaps), f"gap_{side}_low": min(gaps), f"gap_{side}_high": max(gaps)}
        summary[f"misses_{side}"] = sum(each.misses for each in found)
    wins, losses = sum(a < b for a, b in scores), sum(a > b for a, b in scores)
    summary |= {"seeds_better": wins, "seeds_worse": losses, "outcome": outcome(wins, losses)}
    summary["updates_taken_back"] = sum(default["training"]["setbacks"] for default, _ in pairs)
    return row | summary


def outcome(wins: int, losses: int) -> str:
    """What an addition does that lowers the gap on `wins` seeds and raises it on `losses`."""
    if not wins + losses:
        return "changes nothing"
    if binomtest(wins, wins + losses).pvalue > LEVEL:
        return "cannot tell"
    return "helps" if wins > losses else "harms"
