"""The figures that are reported for a controller: exact where that is true, and simulated elsewhere."""

from typing import Any

from cclqr_gym import Controller, Problem, evaluate, score
from cclqr_gym.core.formatting import percent

# About a second's simulation, which pins a risk of 1 % to a few parts in a hundred. Larger plants get fewer steps.
SIMULATED_STEPS, SMALL_PLANT = 4_000_000, 8
# An approximate design has missed when its simulated risk is clearly above this multiple of delta.
TOLERATED_EXCESS = 1.1


def performance(problem: Problem, controller: Controller) -> dict[str, Any]:
    """`cost` and `risk` without exploration, and their `basis`: exact, simulated or diverges."""
    exact = score(problem, controller)
    if not exact.caveats:
        return {"cost": exact.cost, "risk": exact.risk, "basis": "exact" if exact.stable else "diverges"}
    found = evaluate(problem, controller, steps=SIMULATED_STEPS // (1 + problem.n // SMALL_PLANT))
    basis = "diverges" if found.diverged else "simulated"
    cost = exact.cost if exact.cost_is_exact else found.cost
    return {"cost": cost, "risk": found.risk, "risk_ci": found.risk_ci, "basis": basis}


def misses(problem: Problem, risk_ci: Any, tolerated: float = TOLERATED_EXCESS) -> bool:
    """Whether simulation shows a risk to be above `tolerated` times its delta."""
    return bool((risk_ci[:, 0] > tolerated * problem.deltas).any())


def cells(figures: dict[str, Any]) -> list[str]:
    """Cost, risk and basis, for a table."""
    if figures["basis"] == "diverges":
        return ["-", "-", "diverges"]
    return [
        f"{figures['cost']:.7g}",
        percent(figures["risk"], 5 if figures["basis"] == "exact" else 3),
        figures["basis"],
    ]


def lqr(problem: Problem) -> Controller:
    """The controller that ignores the constraints."""
    return Controller.for_problem(problem, problem.lqr_gain)
