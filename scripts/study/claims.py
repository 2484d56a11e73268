"""The paper's claims, each beside what a run of the study measured."""

from collections.abc import Callable

import numpy as np

from cclqr_gym import Problem, solve
from cclqr_gym.core.formatting import percent

from .design import GRADIENT_METHODS, Results


def claims(problem: Problem, results: Results) -> list[tuple[str, str]]:
    """Rows of (what the paper reports, what was measured)."""

    def exploring_risk(lam: float) -> str:
        found = results.of("npg", lam=[lam], seed=0)[0]["training"]["exploring"]["risk"]
        best = solve(problem, lam=lam, exploration=1.0).score.risk
        return f"{percent(found)} with exploration noise; the best linear gain's is {percent(best)}"

    def gaps(*methods: str) -> str:
        found = {m: [100 * run["training"]["gap"] for run in results.of(m) if run["job"]["lam"]] for m in methods}
        return "gap to the best linear gain over all runs: " + "; ".join(
            f"{m.upper()} {min(g):.2g} to {max(g):.2g} %" for m, g in found.items()
        )

    def setbacks() -> str:
        counts = {m: [run["training"]["setbacks"] for run in results.of(m)] for m in (*GRADIENT_METHODS, "ddpg")}
        return "updates taken back: " + "; ".join(f"{m.upper()} {sum(c)} in {len(c)} runs" for m, c in counts.items())

    def steps_to_gap(lam: float, gap: float, *methods: str) -> str:
        def first(method: str) -> str:
            runs = results.of(method, lam=[lam])
            reached = [
                min(
                    (r["steps"] for r in run["curves"] if r.get("exact/gap_percent", np.inf) <= gap),
                    default=np.inf,
                )
                for run in runs
            ]
            return f"{method.upper()} " + ("never" if np.isinf(median := np.median(reached)) else f"{median:,.0f}")

        return f"steps to a gap of {gap:g} % at lam = {lam:g}: " + "; ".join(map(first, methods))

    def against_frontier(point: dict[str, float]) -> str:
        best = solve(problem, delta=point["risk"]).score.cost
        return (
            f"lam = {point['lam']:g} is {point['cost']:.1f} for a risk of {percent(point['risk'], 3)}, "
            f"where the best linear gain costs {best:.1f}"
        )

    def primal_dual() -> str:
        pairs = list(zip(results.points("npg", "delta"), results.points("clqr", "delta"), strict=True))
        extra = [100 * (ours["cost"] / best["cost"] - 1) for ours, best in pairs]
        kept = sum(ours["risk"] <= ours["delta"] for ours, _ in pairs)
        return f"NPG costs {min(extra):.2g} to {max(extra):.2g} % more, and keeps {kept} of {len(pairs)} deltas"

    def decision_times() -> str:
        times = {m: 1e6 * np.median([run["seconds_per_decision"] for run in results.of(m)]) for m in ("mpc", "npg")}
        return f"a decision takes {times['mpc']:.0f} µs for MPC and {times['npg']:.0f} µs for a gain"

    def ddpg_trend() -> str:
        return "risks as lam rises: " + percent([point["risk"] for point in results.points("ddpg", "lam")], 3)

    measures: dict[str, Callable[[], str]] = {
        "NPG's risk at lam = 10 is 16.5 %": lambda: exploring_risk(10),
        "NPG's risk at lam = 100 is 8.7 %": lambda: exploring_risk(100),
        "NPG and GNPG perform alike, and like CLQR": lambda: gaps(*GRADIENT_METHODS),
        "NPG and GNPG stay stable in training; DDPG need not": setbacks,
        "NPG converges marginally faster than GNPG": lambda: steps_to_gap(10, 0.1, *GRADIENT_METHODS),
        "DDPG sometimes reaches the best linear gain sooner": lambda: steps_to_gap(100, 2, *GRADIENT_METHODS, "ddpg"),
        "DDPG shows no clear trend in lam": lambda: f"{ddpg_trend()}; {gaps('ddpg')}",
        "NPG and GNPG outperform MPC with S = 20, T = 5": lambda: (
            "MPC's cost at "
            + "; at ".join(
                against_frontier(point) for point in results.points("mpc", "lam") if point["lam"] in (10, 100)
            )
        ),
        "MPC needs far more computation": decision_times,
        "CLQR costs slightly less than primal-dual NPG": primal_dual,
    }
    return [(claim, _measured(measure)) for claim, measure in measures.items()]


def _measured(measure: Callable[[], str]) -> str:
    try:
        return measure()
    except (IndexError, KeyError, TypeError, ValueError):
        return "not measured: a run that it needs failed or diverged"
