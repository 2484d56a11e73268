"""The paper's six figures. Each comes with the numbers that it draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from scipy.stats import binned_statistic

from cclqr_gym import Problem, score, solve
from cclqr_gym.certification.intervals import mean_interval
from cclqr_gym.core import figures as style
from cclqr_gym.scripts.common.performance import lqr
from cclqr_gym.scripts.sweeps.jobs import on_test_data

from .design import (
    CONVERGENCE_LAM,
    DEFAULT,
    GRADIENT_METHODS,
    LAMS,
    LEARNERS,
    PRINTED,
    RAW,
    RETURN_LAM,
    Results,
)

Rows = list[dict[str, Any]]
# Shapes repeat what the colours say, for print in grey.
STYLES: dict[str, dict[str, Any]] = {
    "npg": {"color": style.BLUE, "marker": "o"},
    "gnpg": {"color": style.ORANGE, "marker": "s"},
    "ddpg": {"color": style.PURPLE, "marker": "v"},
    "mpc": {"color": style.GREEN, "marker": "D"},
    "clqr": {"color": "black", "marker": "+"},
    "lqr": {"color": style.GREY, "marker": "*"},
}
FIGURE_NAMES = ("1-return", "2-lam", "3-frontier", "4-gradient", "5-critic-loss", "6-primal-dual")
COST, RISK = "cost J", "risk Jc (%)"
LINES = {PRINTED: "-", DEFAULT: "--", RAW: ":"}
FLOOR = 4  # times the best return: an unstable loop's has no bound, and leaves the picture there
BINS = 60  # of a training curve, which has thousands of noisy points


@dataclass(frozen=True)
class StudyFigure:
    name: str
    caption: str
    figure: Figure
    rows: Rows


def study_figures(problem: Problem, results: Results) -> Iterator[StudyFigure]:
    """The figures, in the paper's order. A learner is as printed unless its label says otherwise."""
    bands = f"at lam = {CONVERGENCE_LAM}, as printed: the geometric mean over seeds, with its 95 % band."
    drawn = (
        (
            f"Average return at lam = {RETURN_LAM}, on one separate record of noise and without exploration: "
            "the median over seeds, and their range.",
            _returns(problem, results),
        ),
        (
            "Risk and cost against lam, as printed: the median over seeds, and their range. "
            "CLQR is the best linear gain for each lam.",
            _against_lam(results),
        ),
        ("Cost against risk for each lam and seed, over the exact frontiers.", _frontier(problem, results)),
        (f"The policy gradient's norm {bands}", _band(results, "train/gradient_norm", "norm of the policy gradient")),
        (f"The critic's loss {bands}", _band(results, "train/critic_loss", "critic loss")),
        (
            "Primal-dual NPG against CLQR. Dotted lines mark the deltas, and each printed run is joined to its own.",
            _primal_dual(results),
        ),
    )
    for name, (caption, content) in zip(FIGURE_NAMES, drawn, strict=True):
        yield StudyFigure(name, caption, *content)


def _label(method: str, variant: str) -> str:
    return ", ".join(filter(None, (method.upper(), variant))).replace(f", {PRINTED}", f" {PRINTED}")


def _points(results: Results, method: str, goal: str) -> Rows:
    return results.points(method, PRINTED if method in LEARNERS else "", goal)


def _over_seeds(points: Rows) -> Rows:
    """A point for each lam. That of several seeds is their median, and has their range for its bars."""
    merged = []
    for lam in dict.fromkeys(point["lam"] for point in points):
        merged.append(dict((seeds := [point for point in points if point["lam"] == lam])[0]))
        for key in ("cost", "risk"):
            if len(values := [point[key] for point in seeds]) > 1:
                merged[-1] |= {key: np.median(values), f"{key}_low": min(values), f"{key}_high": max(values)}
    return merged


def _draw(axes: Axes, points: Rows, x: str, y: str, **look: Any) -> None:
    if not points:
        return

    def values(key: str, end: str = "") -> np.ndarray:
        found = [point.get(key + end, point[key]) for point in points]
        return np.array(found, dtype=float) * (100 if key == "risk" else 1)

    def bars(key: str) -> Any:
        lengths = np.abs([values(key, "_low"), values(key, "_high")] - values(key))
        return lengths if lengths.any() else None

    method = points[0]["method"]
    size = {"npg": 9, "clqr": 7, "lqr": 11}.get(method, 5)  # so that points which coincide all show
    usual: dict[str, Any] = {"markersize": size, "markerfacecolor": "none", "linewidth": 1}
    look = STYLES[method] | usual | look
    axes.errorbar(values(x), values(y), bars(y), bars(x), label=_label(method, points[0]["variant"]), **look)


def _returns(problem: Problem, results: Results) -> tuple[Figure, Rows]:
    def average_return(cost: float | None, risk: Any) -> float:
        return -np.inf if cost is None else -cost - RETURN_LAM * (risk[0] - float(problem.deltas[0]))

    figure, (whole, close) = style.new_figure(1, 2, size=(5.2, 4.4))
    references = (on_test_data(problem, each) for each in (solve(problem, lam=RETURN_LAM).controller, lqr(problem)))
    best, base = (average_return(found.cost, found.risk) for found in references)
    floor = FLOOR * best
    rows: Rows = []
    for variant, method in product(LINES, LEARNERS):
        if not (runs := [run for run in results.of(method, variant, lam=[RETURN_LAM]) if run["tests"]]):
            continue
        curves = [
            np.array([[t["steps"], average_return(t["cost"], t["risk"])] for t in run["tests"]]).T for run in runs
        ]
        rows += [
            {"method": method, "steps": int(steps), "return": value, "variant": variant, "seed": run["job"]["seed"]}
            for run, curve in zip(runs, curves, strict=True)
            for steps, value in curve.T
        ]
        steps, colour = max((curve[0] for curve in curves), key=len), STYLES[method]["color"]
        returns = np.array([np.interp(steps, x, np.maximum(y, 2 * floor)) for x, y in curves])
        for axes in (whole, close):
            label = _label(method, variant) if axes is whole else None
            axes.plot(steps, np.median(returns, axis=0), LINES[variant], color=colour, linewidth=1.3, label=label)
            if variant == PRINTED:
                axes.fill_between(steps, returns.min(axis=0), returns.max(axis=0), color=colour, alpha=0.2, linewidth=0)
    for axes, title in ((whole, "whole run"), (close, "close-up")):
        for value, colour, label in ((best, "black", "best linear gain"), (base, style.GREY, "LQR")):
            axes.axhline(value, color=colour, linestyle="-.", linewidth=0.8, label=label if axes is whole else None)
        axes.set(xscale="log", xlabel="training steps", ylabel="average return", title=title)
    whole.set_ylim(floor, best - floor / 20)
    close.set_ylim(base - (best - base) / 2, best + (best - base) / 4)
    figure.legend(frameon=False, loc="outside lower center", ncols=4, fontsize="small")
    return figure, rows


def _against_lam(results: Results) -> tuple[Figure, Rows]:
    figure, grid = style.new_figure(1, 2)
    groups = [_points(results, method, "lam") for method in STYLES]
    for axes, key, label in zip(grid, ("risk", "cost"), (RISK, COST), strict=True):
        for points in groups[:-1]:
            _draw(axes, _over_seeds(points), "lam", key)
        for point in groups[-1]:
            axes.axhline(point[key] * (100 if key == "risk" else 1), color=style.GREY, linestyle=":", label="LQR")
        axes.set(xscale="log", xlabel="multiplier lam", ylabel=label, xticks=LAMS)
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
    grid[0].legend(frameon=False)
    return figure, [point for points in groups for point in points]


def _frontier(problem: Problem, results: Results) -> tuple[Figure, Rows]:
    figure, (axes,) = style.new_figure(size=(6.6, 4.2))
    rows: Rows = []
    risks = np.geomspace(0.018, score(problem, problem.lqr_gain).risk[0], 40)
    for name, affine, colour, line in (
        ("exact frontier, u = -Kx", False, "black", "-"),
        ("exact frontier with an offset", True, style.RED, "--"),
    ):
        costs = [solve(problem, delta=risk, affine=affine).score.cost for risk in risks]
        axes.plot(100 * risks, costs, color=colour, linestyle=line, linewidth=1, label=name)
        rows += [
            {"method": name, "lam": None, "cost": c, "risk": r, "basis": "exact"}
            for c, r in zip(costs, risks, strict=True)
        ]
    for method in (*GRADIENT_METHODS, "mpc", "clqr", "lqr"):
        rows += (points := _points(results, method, "lam"))
        _draw(axes, points, "risk", "cost", linestyle="none")
    axes.set(xlabel=RISK, ylabel=COST)
    axes.legend(frameon=False)
    return figure, rows


def _band(results: Results, key: str, label: str) -> tuple[Figure, Rows]:
    figure, (axes,) = style.new_figure()
    rows: Rows = []
    for method, line in zip(GRADIENT_METHODS, ("-", "--"), strict=True):
        curves = [run["curves"] for run in results.of(method, PRINTED, lam=[CONVERGENCE_LAM])]
        curves = [curve for curve in curves if len(curve) > 1]
        if len(curves) < 2:
            continue
        # Both quantities are positive and skewed, so every mean is geometric.
        steps, logs = _binned([np.log([[row["steps"], row[key]] for row in curve]).T for curve in curves])
        low, high = np.exp([mean_interval(column) for column in logs.T]).T
        steps, mean, colour = np.exp(steps).round(), np.sqrt(low * high), STYLES[method]["color"]
        axes.plot(steps, mean, line, color=colour, linewidth=1, label=_label(method, PRINTED))
        axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
        rows += [
            dict(zip(("method", "steps", "mean", "low", "high"), (method, *row), strict=True))
            for row in zip(steps.astype(int), mean, low, high, strict=True)
        ]
    axes.set(xlabel="training steps", ylabel=label, xscale="log", yscale="log")
    if rows:
        axes.legend(frameon=False)
    return figure, rows


def _binned(curves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Curves of (x, y) as their means in the equal bins of x that all reach: the first one's x, and each one's y."""
    edges = np.linspace(min(x[0] for x, _ in curves), max(x[-1] for x, _ in curves), BINS + 1)
    means = np.array([binned_statistic(curve[0], curve, bins=edges).statistic for curve in curves])
    shared = np.isfinite(means).all(axis=(0, 1))
    return means[0, 0, shared], means[:, 1, shared]


def _primal_dual(results: Results) -> tuple[Figure, Rows]:
    figure, (axes,) = style.new_figure()
    printed, clqr = (_points(results, method, "delta") for method in ("npg", "clqr"))
    default = results.points("npg", DEFAULT, "delta")
    _draw(axes, printed, "risk", "cost", linestyle="none")
    _draw(axes, default, "risk", "cost", linestyle="none", color=style.RED, marker="^", markersize=6)
    _draw(axes, clqr, "risk", "cost", linestyle="none", markersize=10)
    for point in clqr:
        axes.axvline(100 * point["delta"], color=style.GREY, linestyle=":", linewidth=1)
        for run in (run for run in printed if run["delta"] == point["delta"]):
            ends = np.array([[100 * end["risk"], end["cost"]] for end in (run, point)])
            axes.plot(*ends.T, color=style.SKY, linewidth=0.8, zorder=1)
    axes.set(xlabel=RISK, ylabel=COST)
    axes.legend(edgecolor="none", framealpha=1)
    return figure, printed + default + clqr
