"""`evaluate_agent`: an agent's long-run figures through its wrappers, and its gap from the best policy known."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.formatting import numbers
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.env import ChanceConstrainedLQREnv

from . import pairing, yardsticks
from .adapters import adapter
from .long_run import MAX_STEPS, LongRun, long_run
from .matching import in_plant_units, require_match
from .replicas import LEFT_OUT, Blueprint, layers

STEPS = 100_000  # a few seconds, in which the gap of a good agent is known to about half a point
NO_OPTIMUM = "no optimum is known for this problem, so there is no gap"
BEYOND_AFFINE = "no affine controller was found with risks as low as these, so there is no excess"


@public("cclqr_gym.benchmark")
@dataclass(frozen=True, repr=False)
class AgentEvaluation:
    """An agent's long-run figures in the plant's units. Each `_ci` is a 95 % interval, as (low, high).

    Attributes:
        cost: The mean quadratic cost of a step.
        risk: Each constraint's share of violations.
        gap: The share by which cost + lam·risk exceeds `optimal_value`.
        optimum: Whose value that is: "dynamic programming", which is the best of all policies; "best affine"; or
            "best affine found", where that is not proven. It is None, with the gap, where neither can be had.
        excess: The cost above the least that an affine controller needs for these risks, in the cost's own unit.
            It is negative for an agent that beats them all, and None if none reaches its risks.
        diverged: The loop is unstable. The cost and the gap are then infinite, and the risks NaN.
        caveats: Why a figure is missing or an interval is left open, and what else the figures rest on.
    """

    problem: str
    constraints: tuple[str, ...]
    lam: Array
    steps: int
    cost: float
    cost_ci: tuple[float, float]
    risk: Array
    risk_ci: Array
    diverged: bool
    caveats: tuple[str, ...]
    gap: float | None = None
    gap_ci: tuple[float, float] | None = None
    optimum: str | None = None
    optimal_value: float | None = None
    excess: float | None = None
    excess_ci: tuple[float, float] | None = None

    def __repr__(self) -> str:
        notes = [f"Note: {caveat}." for caveat in self.caveats]
        if self.diverged:
            return "\n".join([f"{self.problem}: the agent diverges, so it has no long-run cost or risk", *notes])
        rows = [("cost", *_cells(self.cost, self.cost_ci, 1, ""), "")]
        for label, risk, interval in zip(self.constraints, self.risk, self.risk_ci, strict=True):
            rows.append(("risk" if len(self.risk) == 1 else f"risk of {label}", *_cells(risk, interval, 100, " %"), ""))
        if self.gap is not None:
            over = f"in cost + lam·risk, over {self.optimal_value:.5g} ({self.optimum})"
            rows.append(("gap", *_cells(self.gap, self.gap_ci, 100, " %"), over))
        if self.excess is not None:
            over = "in cost, over the best affine controller with these risks"
            rows.append(("excess", *_cells(self.excess, self.excess_ci, 1, ""), over))
        widths = [max(len(row[i]) for row in rows) for i in range(3)]
        lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:<{widths[2]}}  {d}".rstrip() for a, b, c, d in rows]
        title = (
            f"{self.problem}, lam = {numbers(self.lam)}: the long run from {self.steps:,} steps, with 95 % intervals"
        )
        return "\n".join([title, *lines, *notes])


def evaluate_agent(agent: Any, env: Any, steps: int = STEPS, seed: int = 0) -> AgentEvaluation:
    """Score an agent through whatever it was trained behind, against the best policy that is known.

    The agent acts without exploration on copies of `env`, whose time limit is lifted and whose normalisations are
    frozen. `env` itself is left as it is. The optimum meets the same noise, which narrows the gap's interval.

    Args:
        agent: An SB3 model, a function of one observation, or a torch module of a batch of them. A baseline, or a
            `Controller` that names the problem's outputs, acts on the plant directly.
        env: What the agent was trained on: a task or `ChanceConstrainedLQR-v0`, with its wrappers and any `VecEnv`.
            Its present lam is that of the gap.
        steps: The steps that count, over all copies.
        seed: Seeds the noise.

    Raises:
        InputError: The agent does not fit `env`, or a wrapper hides the plant. The message names it.
    """
    run, blueprint = run_agent(agent, env, steps, seed)
    found, problem = with_gap(run, blueprint), blueprint.dynamics.problem
    if found.diverged or found.optimum is None or not run.evaluation.settled:
        return found
    if (excess := pairing.excess(problem, run)) is None:
        return replace(found, caveats=(*found.caveats, BEYOND_AFFINE))
    return replace(found, excess=excess.value, excess_ci=_unless_open(excess.interval, run, -math.inf))


def run_agent(agent: Any, env: Any, steps: int, seed: int) -> tuple[LongRun, Blueprint]:
    """The agent's long run on copies of `env`."""
    steps, seed = check.count("steps", steps, 1, MAX_STEPS), check.count("seed", seed, 0)
    acting, blueprint, caveats = adapter(agent), Blueprint(env), list[str]()
    if (direct := in_plant_units(acting.agent, blueprint)) is not None:
        wrappers = (type(each) for each in layers(env) if hasattr(each, "env") or hasattr(each, "venv"))
        if names := sorted({kind.__name__ for kind in wrappers if kind not in LEFT_OUT}):
            caveats.append(f"this policy acts on the plant directly, without {', '.join(names)}")
        acting = adapter(direct)
        blueprint = Blueprint(env := ChanceConstrainedLQREnv(blueprint.dynamics.problem, blueprint.dynamics.lam))
    caveats += require_match(acting.agent, env)
    run = long_run(acting, blueprint, steps, seed)
    return replace(run, evaluation=replace(run.evaluation, caveats=(*run.evaluation.caveats, *caveats))), blueprint


def with_gap(run: LongRun, blueprint: Blueprint) -> AgentEvaluation:
    """All the figures but the excess."""
    problem, lam = blueprint.dynamics.problem, blueprint.dynamics.lam
    own = ("steps", "cost", "cost_ci", "risk", "risk_ci", "diverged", "caveats")
    figures = {key: getattr(run.evaluation, key) for key in own}
    found = AgentEvaluation(problem.name, tuple(problem.labels()), lam.copy(), **figures)
    best = yardsticks.best_known(problem, tuple(lam))
    if best is not None and found.diverged:
        return replace(found, gap=math.inf, gap_ci=(math.inf, math.inf), optimum=best.kind, optimal_value=best.value)
    if best is None or (measured := pairing.gap(problem, best, run)) is None:
        return replace(found, caveats=(*found.caveats, NO_OPTIMUM))
    (gap, interval), value = measured
    return replace(found, gap=gap, gap_ci=_unless_open(interval, run, -1.0), optimum=best.kind, optimal_value=value)


def _unless_open(interval: tuple[float, float], run: LongRun, least: float) -> tuple[float, float]:
    """What keeps the cost from being bounded keeps a difference of costs from it too."""
    return interval if math.isfinite(run.evaluation.cost_ci[1]) else (least, math.inf)


def _cells(value: float, interval: Any, scale: float, unit: str) -> tuple[str, str]:
    """A figure and its interval, to the digits that the interval resolves."""
    value, (low, high) = scale * value, scale * np.asarray(interval)
    width = high - low if 0 < high - low < math.inf else abs(value) / 10 or 1.0
    decimals = max(1 - math.floor(math.log10(width)), 0)

    def text(number: float) -> str:
        return f"{number:.{decimals}f}" if abs(number) < 1e7 and decimals < 10 else f"{number:.4g}"

    return text(value) + unit, f"[{text(low)}, {text(high)}]"
