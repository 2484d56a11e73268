"""The paper's study, as the jobs of a sweep, and its results sorted for the figures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.scripts.sweeps.jobs import Job

LAMS = (1, 5, 10, 15, 20, 50, 100)
DELTAS = (0.15, 0.135, 0.125, 0.10)
GRADIENT_METHODS = ("npg", "gnpg")


@dataclass(frozen=True)
class Budget:
    """How much of each kind of run the study does."""

    critic: str
    steps: int
    seeds: int  # behind the bands at lam = 10
    ddpg_steps: int
    ddpg_lams: tuple[int, ...]
    evaluation_steps: int

    def __str__(self) -> str:
        return (
            f"NPG and GNPG train for {self.steps:,} steps with the {self.critic} critic, and the bands are over "
            f"{self.seeds} seeds. DDPG trains for {self.ddpg_steps:,} steps at lam = "
            f"{', '.join(map(str, self.ddpg_lams))}. MPC (S = 20, T = 5) is simulated for "
            f"{self.evaluation_steps:,} steps at each lam. Linear controllers are scored exactly."
        )


FULL = Budget("mlp", 50_000_000, 5, 5_000_000, LAMS, 500_000)
QUICK = Budget("quadratic", 5_000_000, 3, 500_000, (10, 100), 50_000)


def jobs(budget: Budget) -> list[Job]:
    """Every run of the study, the slowest first."""

    def job(method: str, lam: float | None = None, **settings: Any) -> Job:
        training: dict[str, Any] = {"steps": budget.ddpg_steps} if method == "ddpg" else {}
        if method in GRADIENT_METHODS:
            training = {"steps": budget.steps, "critic": budget.critic}
        return Job(
            method=method,
            lam=None if lam is None else [lam],
            training=training,
            evaluation_steps=budget.evaluation_steps,
            test_curve=bool(training) and lam == 100,
            **settings,
        )

    return [
        *(job("ddpg", lam) for lam in budget.ddpg_lams),
        *(job("npg", delta=[delta]) for delta in DELTAS),
        *(job(method, lam) for method in GRADIENT_METHODS for lam in LAMS),
        *(job(method, 10, seed=seed) for method in GRADIENT_METHODS for seed in range(1, budget.seeds)),
        *(job(method, lam) for method in ("mpc", "clqr") for lam in LAMS),
        *(job("clqr", delta=[delta]) for delta in DELTAS),
        job("lqr"),
    ]


class Results:
    """The study's finished runs. Those that failed are simply absent."""

    def __init__(self, results: Iterable[dict[str, Any]]) -> None:
        self.runs = [result for result in results if "error" not in result]

    def of(self, method: str, **settings: Any) -> list[dict[str, Any]]:
        """The runs of a method that have the given settings."""
        wanted = {"method": method} | settings
        return [run for run in self.runs if all(run["job"][key] == value for key, value in wanted.items())]

    def points(self, method: str, goal: str) -> list[dict[str, Any]]:
        """Cost and risk without exploration at each lam or delta: exact, or else simulated with intervals."""
        points = []
        for run in self.of(method, seed=0):
            if (method == "lqr" or run["job"][goal]) and not run["simulated"]["diverged"]:
                found = run.get("exact", run["simulated"])
                point = {"method": method, goal: (run["job"][goal] or [None])[0], "cost": found["cost"]}
                point |= {"risk": found["risk"][0], "basis": "exact" if "exact" in run else "simulated"}
                if "exact" not in run:
                    ends = (*found["cost_ci"], *found["risk_ci"][0])
                    point |= dict(zip(("cost_low", "cost_high", "risk_low", "risk_high"), ends, strict=True))
                points.append(point)
        return points

    def series(self, method: str, key: str) -> np.ndarray:
        """One logged quantity at lam = 10, as seeds × updates."""
        curves = [[row[key] for row in run["curves"]] for run in self.of(method, lam=[10])]
        length = min(map(len, curves), default=0)
        return np.array([curve[:length] for curve in curves]).reshape(len(curves), length)
