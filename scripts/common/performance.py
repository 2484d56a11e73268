"""The figures that are reported for a controller: exact where that is true, and simulated elsewhere."""

from typing import Any

import numpy as np

from cclqr_gym import Controller, Problem, evaluate, score
from cclqr_gym.certification.evaluation import steps_in_a_second
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.validation import Array

# An approximate design has missed when its simulated risk is clearly above this multiple of delta.
TOLERATED_EXCESS = 1.1
ROUND_OFF = 1e-4  # of delta: the accuracy of the least exact method of `solve`
MET, UNCONFIRMED, EXCEEDED, MISSED = "met", "delta not confirmed", "delta slightly exceeded", "delta not met"
ABOVE_DELTA = EXCEEDED, MISSED


def performance(problem: Problem, controller: Controller) -> dict[str, Any]:
    """`cost` and `risk` without exploration, and their `basis`: exact, simulated or diverges."""
    exact = score(problem, controller)
    if not exact.caveats:
        return {"cost": exact.cost, "risk": exact.risk, "basis": "exact" if exact.stable else "diverges"}
    found = evaluate(problem, controller, steps=steps_in_a_second(problem))
    basis = "diverges" if found.diverged else "simulated"
    cost = exact.cost if exact.cost_is_exact and not found.diverged else found.cost
    return {"cost": cost, "risk": found.risk, "risk_ci": found.risk_ci, "basis": basis, "notes": found.caveats}


def delta_status(deltas: Array, figures: dict[str, Any]) -> str:
    """What exact or simulated figures show of the deltas. The intervals, if any, are in `risk_ci`."""
    if "risk_ci" not in figures:
        return MET if (np.asarray(figures["risk"]) <= deltas * (1 + ROUND_OFF)).all() else MISSED
    low, high = np.array(figures["risk_ci"], dtype=float).T
    if (low > deltas).any():
        return MISSED if (low > TOLERATED_EXCESS * deltas).any() else EXCEEDED
    return MET if (high <= deltas).all() else UNCONFIRMED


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
    return Controller.from_design(problem)


def lqr_name(problem: Problem) -> str:
    """What that controller is called: LQG if it needs a Kalman filter."""
    return "LQR" if problem.reduction.exact else "LQG"
