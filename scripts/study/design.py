"""The paper's study, as the jobs of a sweep, and its results sorted for the claims and figures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from cclqr_gym.scripts.sweeps.jobs import Job

Run = dict[str, Any]

PLANT = "uav"
LAMS = (1, 5, 10, 15, 20, 50, 100)
DELTAS = (0.15, 0.135, 0.125, 0.10)
CONVERGENCE_LAM, RETURN_LAM = 10, 100  # those of the paper's training curves
GRADIENT_METHODS = ("npg", "gnpg")
LEARNERS = (*GRADIENT_METHODS, "ddpg")
# The printed step depends on the reward's unit. `PRINTED` standardises values and advantages, and `RAW` does not.
PRINTED, RAW, DEFAULT = "as printed", "as printed, unstandardised", "default"
VARIANTS: dict[str, dict[str, Any]] = {PRINTED: {"paper": True}, RAW: {"paper": True, "ablation": "units"}, DEFAULT: {}}
# Nothing was tuned on these seeds. Each lam has its own block, since shared noise would flatter a trend in lam.
FIRST_SEED, SEED_BLOCK = 500, 10


@dataclass(frozen=True)
class Budget:
    """How much of each kind of run the study does."""

    lams: tuple[int, ...]
    deltas: tuple[float, ...]
    long_steps: int  # of NPG as printed, at the lams whose risks the paper gives
    delta_steps: int  # of NPG as printed
    steps: int  # of every other run of NPG and GNPG
    ddpg_steps: int
    mpc_steps: int
    seeds: int
    convergence_seeds: int
    ddpg_seeds: int
    delta_seeds: int
    ablation_steps: int
    ablation_seeds: int

    def __str__(self) -> str:
        return (
            f"As printed, NPG trains for {self.long_steps:,} steps at lam = {CONVERGENCE_LAM} and {RETURN_LAM}, and "
            f"for {self.delta_steps:,} for a delta. Every other run of NPG and GNPG has {self.steps:,} steps, and DDPG "
            f"has {self.ddpg_steps:,}. NPG and GNPG have {self.convergence_seeds} seeds at lam = {CONVERGENCE_LAM}, "
            f"{self.seeds} at any other and {self.delta_seeds} for a delta. DDPG as printed has {self.ddpg_seeds} at "
            f"each lam, and the default DDPG one at lam = {RETURN_LAM}. MPC (S = 20, T = 5) is simulated for "
            f"{self.mpc_steps:,} steps at each lam. Linear controllers are scored exactly."
        )


FULL = Budget(
    LAMS,
    DELTAS,
    long_steps=50_000_000,
    delta_steps=25_000_000,
    steps=10_000_000,
    ddpg_steps=1_280_000,
    mpc_steps=200_000,
    seeds=3,
    convergence_seeds=4,
    ddpg_seeds=2,
    delta_seeds=2,
    ablation_steps=2_000_000,
    ablation_seeds=10,
)
QUICK = Budget(
    (10, 100),
    (0.15, 0.10),
    long_steps=3_000_000,
    delta_steps=5_000_000,
    steps=2_000_000,
    ddpg_steps=100_000,
    mpc_steps=10_000,
    seeds=2,
    convergence_seeds=2,
    ddpg_seeds=2,
    delta_seeds=1,
    ablation_steps=300_000,
    ablation_seeds=2,
)


def jobs(budget: Budget) -> list[Job]:
    """Every run that the claims and figures need, the printed algorithms first."""

    def learner(method: str, variant: str, goal: str, value: float) -> list[Job]:
        steps, count = budget.steps, budget.convergence_seeds if value == CONVERGENCE_LAM else budget.seeds
        if method == "ddpg":
            steps, count = budget.ddpg_steps, budget.ddpg_seeds if variant == PRINTED else 1
        elif goal == "delta":
            steps, count = budget.delta_steps if variant == PRINTED else steps, budget.delta_seeds
        elif (method, variant) == ("npg", PRINTED) and value in (CONVERGENCE_LAM, RETURN_LAM):
            steps = budget.long_steps
        first = FIRST_SEED + SEED_BLOCK * (*LAMS, *DELTAS).index(value)
        settings: dict[str, Any] = {goal: [value], "training": VARIANTS[variant] | {"steps": steps}}
        settings |= {"evaluation_steps": budget.mpc_steps, "test_curve": value == RETURN_LAM}
        return [Job(method=method, seed=first + repeat, **settings) for repeat in range(count)]

    def baseline(method: str, **goal: Any) -> Job:
        return Job(method=method, seed=FIRST_SEED, evaluation_steps=budget.mpc_steps, **goal)

    cases = [
        *((method, PRINTED, "lam", lam) for method in LEARNERS for lam in budget.lams),
        *(("npg", variant, "delta", delta) for variant in (PRINTED, DEFAULT) for delta in budget.deltas),
        *((method, RAW, "lam", RETURN_LAM) for method in GRADIENT_METHODS),
        *((method, DEFAULT, "lam", lam) for method in GRADIENT_METHODS for lam in budget.lams),
        ("ddpg", DEFAULT, "lam", RETURN_LAM),
    ]
    return [
        *(job for case in cases for job in learner(*case)),
        *(baseline(method, lam=[lam]) for method in ("mpc", "clqr") for lam in budget.lams),
        *(baseline("clqr", delta=[delta]) for delta in budget.deltas),
        baseline("lqr"),
    ]


def variant_of(run: Run) -> str:
    """A key of `VARIANTS`, or the part that was ablated. A method that does not learn has none, and gets ""."""
    if run["job"]["method"] not in LEARNERS:
        return ""
    choices = {key: value for key, value in run["job"]["training"].items() if key != "steps"}
    return next((name for name, own in VARIANTS.items() if own == choices), f"ablating {choices.get('ablation')}")


class Results:
    """The study's finished runs. Those that failed are simply absent."""

    def __init__(self, results: Iterable[Run]) -> None:
        self.runs = [result for result in results if "error" not in result]

    def of(self, method: str, variant: str = "", **settings: Any) -> list[Run]:
        """The runs of a method's variant that have the given settings."""
        wanted = {"method": method} | settings
        matching = (run for run in self.runs if all(run["job"][key] == value for key, value in wanted.items()))
        return [run for run in matching if variant_of(run) == variant]

    def points(self, method: str, variant: str, goal: str) -> list[dict[str, Any]]:
        """Each run's cost and risk without exploration at its lam or delta: exact, or else simulated with intervals."""
        points = []
        for run in self.of(method, variant):
            if (method == "lqr" or run["job"][goal]) and not run["simulated"]["diverged"]:
                found = run.get("exact") or run["simulated"]
                point = {"method": method, goal: (run["job"][goal] or [None])[0], "cost": found["cost"]}
                point |= {"risk": found["risk"][0], "basis": "exact" if "exact" in run else "simulated"}
                point |= {"variant": variant, "seed": run["job"]["seed"]}
                if "exact" not in run:
                    ends = (*found["cost_ci"], *found["risk_ci"][0])
                    point |= dict(zip(("cost_low", "cost_high", "risk_low", "risk_high"), ends, strict=True))
                points.append(point)
        return points
