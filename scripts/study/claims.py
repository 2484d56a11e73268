"""The paper's claims, judged on the algorithms as printed, with this package's defaults beside them.

The paper states most claims in words. Each gets a rule here, which the report states beside its outcome.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from cclqr_gym import InfeasibleError, Problem, solve
from cclqr_gym.core.formatting import numbers

from .design import CONVERGENCE_LAM, DEFAULT, GRADIENT_METHODS, LAMS, PRINTED, RAW, RETURN_LAM, SEED_BLOCK, Results, Run

AGREES, DISAGREES, UNCLEAR = "agrees", "disagrees", "cannot tell"
NOT_MEASURED = "not measured: a run that it needs failed or diverged"
EXPLORATION = 1.0  # the paper's variance, which its two risks include
RISK_TOLERANCE = 0.5  # points: the paper's figures are of one run, on sampled data
NEAR = 1.0  # a gap in per cent, which LQR's exceeds from lam = 50 on
TREND = -0.786  # Spearman's critical value for seven points at 5 %
FAR_MORE = 10


class Finding(NamedTuple):
    measured: str
    outcome: str
    rule: str


class Study:
    """One variant's runs. Asking for runs that are not there raises LookupError."""

    def __init__(self, problem: Problem, results: Results, variant: str) -> None:
        self.problem, self.results, self.variant = problem, results, variant

    def runs(self, method: str, lam: float | None = None) -> list[Run]:
        """At that lam, or at every lam."""
        found = self.results.of(method, self.variant)
        if not (found := [run for run in found if run["job"]["lam"] and lam in (None, run["job"]["lam"][0])]):
            raise LookupError(method)
        return found

    def gaps(self, method: str, lam: float | None = None) -> list[float]:
        return [_percent(run["training"]["gap"]) for run in self.runs(method, lam)]

    def steps_to_near(self, method: str, lam: float) -> list[float]:
        """When each run's gap first fell to `NEAR`, or infinity."""
        near = (
            [row["steps"] for row in run["curves"] if row.get("exact/gap_percent", np.inf) <= NEAR]
            for run in self.runs(method, lam)
        )
        return [min(steps, default=np.inf) for steps in near]

    def excess(self, cost: float, risk: float) -> float:
        """The cost over that of the best linear gain for this risk, in per cent."""
        try:
            best = solve(self.problem, delta=risk).score.cost if risk > 0 else np.inf
        except InfeasibleError:  # MPC can be safer than any linear gain
            best = np.inf
        return 100 * (cost / best - 1)


def claims(problem: Problem, results: Results) -> list[dict[str, str]]:
    """A row for each claim. Only `default` comes from runs that are not as printed."""

    def finding(measure: Callable[[Study], Finding], variant: str) -> Finding:
        try:
            return measure(Study(problem, results, variant))
        except LookupError:
            return Finding(NOT_MEASURED, UNCLEAR, "")

    def row(claim: str, measure: Callable[[Study], Finding], variant: str = PRINTED) -> dict[str, str]:
        return {"paper": claim, **finding(measure, variant)._asdict(), "default": finding(measure, DEFAULT).measured}

    return [
        row("NPG's risk at lam = 10 is 16.5 %", partial(_risk, 10, 16.5)),
        row("NPG's risk at lam = 100 is 8.7 %", partial(_risk, 100, 8.7)),
        row("NPG and GNPG perform alike, and like CLQR", partial(_near_clqr, None)),
        row(f"The same at lam = {RETURN_LAM}, with nothing standardised", partial(_near_clqr, RETURN_LAM), RAW),
        row("NPG and GNPG stay stable in training", _stay_stable),
        row("DDPG need not stay stable in training", _ddpg_unstable),
        row("NPG converges marginally faster than GNPG", _npg_faster),
        row("DDPG sometimes reaches the best linear gain sooner", _ddpg_sooner),
        row("DDPG shows no clear trend in lam", _no_trend),
        row("NPG and GNPG outperform MPC with S = 20, T = 5", _outperform_mpc),
        row("MPC needs far more computation", _computation),
        row("CLQR costs slightly less than primal-dual NPG", _primal_dual),
    ]


def unanimous(votes: Iterable[bool]) -> str:
    """The outcome of a claim that each seed either bears out or does not."""
    found = set(votes)
    return UNCLEAR if len(found) != 1 else AGREES if found.pop() else DISAGREES


def below(first: Sequence[float], second: Sequence[float]) -> str:
    """The outcome of the claim that `first` is the lower. Ranges that overlap or touch cannot tell."""
    return AGREES if max(first) < min(second) else DISAGREES if min(first) > max(second) else UNCLEAR


def _risk(lam: float, stated: float, study: Study) -> Finding:
    risks = [_percent(run["training"].get("exploring", {}).get("risk", [None])[0]) for run in study.runs("npg", lam)]
    best = 100 * solve(study.problem, lam=lam, exploration=EXPLORATION).score.risk[0]
    return Finding(
        f"{_span(risks, '.2f')} % with exploration noise; the best linear gain's is {best:.2f} %",
        unanimous(abs(risk - stated) <= RISK_TOLERANCE for risk in risks),
        f"Each seed is within {RISK_TOLERANCE:g} points",
    )


def _near_clqr(lam: float | None, study: Study) -> Finding:
    gaps = {method: study.gaps(method, lam) for method in GRADIENT_METHODS}
    return Finding(
        "gaps: " + "; ".join(f"{method.upper()} {_span(found)} %" for method, found in gaps.items()),
        unanimous(gap <= NEAR for found in gaps.values() for gap in found),
        f"Each run's gap is {NEAR:g} % or less",
    )


def _instability(study: Study, method: str) -> tuple[str, int]:
    """A description of the method's stability in training, and the number of its runs that were ever unstable."""

    def radius(run: Run) -> float:
        # NPG's `exact/` curves are of the iterates' average. DDPG's are of the iterate.
        radii = (row.get("iterate/spectral_radius", row.get("exact/spectral_radius")) for row in run["curves"])
        return max(radii, default=np.inf)

    runs = study.runs(method)
    unstable = sum(radius(run) >= 1 or run["training"]["status"] == "unstable" for run in runs)
    largest = max(map(radius, runs))
    return f"{method.upper()}: {unstable} of {len(runs)} runs unstable, largest spectral radius {largest:.3f}", unstable


def _stay_stable(study: Study) -> Finding:
    texts, counts = zip(*(_instability(study, method) for method in GRADIENT_METHODS), strict=True)
    return Finding("; ".join(texts), DISAGREES if any(counts) else AGREES, "No logged iterate is unstable")


def _ddpg_unstable(study: Study) -> Finding:
    text, count = _instability(study, "ddpg")
    return Finding(text, AGREES if count else UNCLEAR, "Some logged iterate is unstable. Stable runs cannot refute it")


def _speeds(study: Study, lam: float, methods: Sequence[str]) -> tuple[str, list[list[float]]]:
    steps = [study.steps_to_near(method, lam) for method in methods]
    texts = []
    for method, found in zip(methods, steps, strict=True):
        reached = [each / 1e6 for each in found if np.isfinite(each)]
        missed = f"not reached in {len(found) - len(reached)} of {len(found)} runs"
        texts.append(f"{method.upper()} " + ", ".join([_span(reached)] * bool(reached) + [missed] * (np.inf in found)))
    return f"millions of steps to a gap of {NEAR:g} % at lam = {lam:g}: " + "; ".join(texts), steps


def _npg_faster(study: Study) -> Finding:
    text, (npg, gnpg) = _speeds(study, CONVERGENCE_LAM, GRADIENT_METHODS)
    return Finding(text, below(npg, gnpg), "Each seed of NPG is sooner than each of GNPG")


def _ddpg_sooner(study: Study) -> Finding:
    text, (npg, gnpg, ddpg) = _speeds(study, RETURN_LAM, (*GRADIENT_METHODS, "ddpg"))
    # A run that ended before it got there might have, at any later step.
    earliest = np.minimum(ddpg, [run["training"]["steps"] for run in study.runs("ddpg", RETURN_LAM)])
    return Finding(
        f"{text}. DDPG ends at gaps of {_span(study.gaps('ddpg', RETURN_LAM))} %",
        AGREES if min(ddpg) < min(npg + gnpg) else DISAGREES if min(earliest) > max(npg + gnpg) else UNCLEAR,
        "Some seed of DDPG is sooner than each of NPG and GNPG. A run that ends earlier cannot refute it",
    )


def _trends(study: Study, method: str) -> list[float]:
    """The rank correlation of the risk with lam, for each repeat that has a stable result at every lam."""
    repeats: dict[int, list[tuple[float, float]]] = {}
    for point in study.results.points(method, study.variant, "lam"):
        repeats.setdefault(point["seed"] % SEED_BLOCK, []).append((point["lam"], point["risk"]))
    return [float(spearmanr(points).statistic) for points in repeats.values() if len(points) == len(LAMS)]


def _no_trend(study: Study) -> Finding:
    trends = {method: _trends(study, method) for method in ("ddpg", *GRADIENT_METHODS)}
    texts = [f"{method.upper()} {numbers(found, 2)}" for method, found in trends.items() if found]
    correlations = "rank correlation of risk with lam: " + ("; ".join(texts) or "too few lams")
    return Finding(
        f"{correlations}. DDPG's gaps: {_span(study.gaps('ddpg'))} %",
        unanimous(trend > TREND for trend in trends["ddpg"]),
        f"In each repeat over the {len(LAMS)} lams, Spearman's correlation is above {TREND:g}",
    )


def _outperform_mpc(study: Study) -> Finding:
    texts, outcomes = [], {}
    for mpc in study.results.points("mpc", "", "lam"):
        runs = (run for method in GRADIENT_METHODS for run in study.runs(method, mpc["lam"]))
        learners = [study.excess(r["exact"]["cost"], r["exact"]["risk"][0]) if "exact" in r else np.inf for r in runs]
        ends = [(mpc[f"cost_{end}"], mpc[f"risk_{end}"]) for end in ("low", "high")]
        is_bounded = None not in (*ends[0], *ends[1])  # a short simulation has no interval
        interval = [study.excess(*end) for end in ends] if is_bounded else [-np.inf, np.inf]
        outcomes[mpc["lam"]] = below(learners, interval)
        if mpc["lam"] in (CONVERGENCE_LAM, RETURN_LAM):
            texts.append(f"at lam = {mpc['lam']:g}, NPG and GNPG {_span(learners)} % and MPC {_span(interval)} %")
    if not outcomes:
        raise LookupError("mpc")
    lams = {word: [lam for lam in outcomes if outcomes[lam] == word] for word in outcomes.values()}
    by_lam = "; ".join(f"{word} at lam = {numbers(found)}" for word, found in lams.items())
    return Finding(
        "cost over the best linear gain's at the same risk: " + "; ".join(texts),
        by_lam if len(lams) > 1 else next(iter(lams)),
        "Each seed's cost over the best linear gain's is below MPC's interval for it",
    )


def _computation(study: Study) -> Finding:
    if not (mpc := study.results.of("mpc")):
        raise LookupError("mpc")
    slow, fast = (1e6 * np.median([run["seconds_per_decision"] for run in runs]) for runs in (mpc, study.runs("npg")))
    return Finding(
        f"a decision takes {slow:.0f} µs for MPC and {fast:.0f} µs for a gain",
        AGREES if slow >= FAR_MORE * fast else DISAGREES,
        f"MPC takes at least {FAR_MORE} times as long",
    )


def _primal_dual(study: Study) -> Finding:
    if not (runs := [run for run in study.results.of("npg", study.variant) if run["job"]["delta"]]):
        raise LookupError("npg")
    extra = [_percent(run["training"]["gap"]) for run in runs]
    kept = sum("exact" in run and run["exact"]["risk"][0] <= run["job"]["delta"][0] for run in runs)
    return Finding(
        f"NPG costs {_span(extra)} % more, and keeps delta in {kept} of {len(runs)} runs",
        unanimous(0 < each <= NEAR for each in extra),
        f"Each run costs more than CLQR for its delta, by {NEAR:g} % or less",
    )


def _percent(share: float | None) -> float:
    """A run whose result is unstable has no figure, and must count as the worst."""
    return np.inf if share is None else 100 * share


def _span(values: Sequence[float], form: str = "") -> str:
    """The least and the greatest, by default to two digits."""
    ends = (min(values, default=np.nan), max(values, default=np.nan))
    low, high = (format(end, form or (".2g" if abs(end) < 10 else ".0f")) for end in ends)
    return low if low == high else f"{low} to {high}"
