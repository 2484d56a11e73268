"""The paper's six figures. Each comes with the numbers that it draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from cclqr_gym import Problem, score, solve
from cclqr_gym.certification.intervals import mean_interval
from cclqr_gym.core import figures as style
from cclqr_gym.scripts.common.performance import lqr
from cclqr_gym.scripts.sweeps.jobs import on_test_data

from .design import DELTAS, GRADIENT_METHODS, LAMS, Results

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


@dataclass(frozen=True)
class StudyFigure:
    name: str
    caption: str
    figure: Figure
    rows: Rows


def study_figures(problem: Problem, results: Results) -> Iterator[StudyFigure]:
    """The figures, in the paper's order."""
    bands = "at lam = 10: the geometric mean over seeds, with its 95 % band."
    yield StudyFigure(
        FIGURE_NAMES[0],
        "Average return at lam = 100, on one separate record of noise and without exploration.",
        *_returns(problem, results),
    )
    yield StudyFigure(
        FIGURE_NAMES[1], "Risk and cost against lam. CLQR is the best linear gain for each lam.", *_against_lam(results)
    )
    yield StudyFigure(
        FIGURE_NAMES[2],
        "Cost against risk for lam = 1 to 100, over the exact frontiers.",
        *_frontier(problem, results),
    )
    yield StudyFigure(
        FIGURE_NAMES[3],
        f"The policy gradient's norm {bands}",
        *_band(results, "train/gradient_norm", "norm of the policy gradient"),
    )
    yield StudyFigure(
        FIGURE_NAMES[4], f"The critic's loss {bands}", *_band(results, "train/critic_loss", "critic loss")
    )
    yield StudyFigure(
        FIGURE_NAMES[5], "Primal-dual NPG against CLQR. Dotted lines mark the deltas.", *_primal_dual(results)
    )


def _draw(axes: Axes, points: Rows, x: str, y: str, line: str = "-") -> None:
    if not points:
        return

    def values(key: str) -> np.ndarray:
        return np.array([point[key] for point in points], dtype=float) * (100 if key.startswith("risk") else 1)

    def bars(key: str) -> Any:
        return (
            np.abs([values(f"{key}_low"), values(f"{key}_high")] - values(key)) if f"{key}_low" in points[0] else None
        )

    method = points[0]["method"]
    size = {"npg": 9, "clqr": 7, "lqr": 11}.get(method, 5)  # so that points which coincide all show
    line_style: dict[str, Any] = STYLES[method] | {
        "markersize": size,
        "markerfacecolor": "none",
        "linewidth": 1,
        "linestyle": line,
    }
    axes.errorbar(values(x), values(y), bars(y), bars(x), label=method.upper(), **line_style)


def _returns(problem: Problem, results: Results) -> tuple[Figure, Rows]:
    def average_return(cost: float | None, risk: float) -> float | None:
        return None if cost is None else -cost - 100 * (risk - float(problem.deltas[0]))

    figure, (whole, close) = style.new_figure(1, 2)
    references = (on_test_data(problem, each) for each in (solve(problem, lam=100).controller, lqr(problem)))
    best, base = (average_return(found.cost, found.risk[0]) for found in references)
    assert best is not None and base is not None
    rows: Rows = []
    for method in (*GRADIENT_METHODS, "ddpg"):
        tests = [test for run in results.of(method, lam=[100]) for test in run["tests"]]
        found = [
            {"method": method, "steps": t["steps"], "return": average_return(t["cost"], t["risk"][0])} for t in tests
        ]
        for axes in (whole, close):
            series = np.array([[row["steps"], row["return"]] for row in found], dtype=float).reshape(-1, 2)
            axes.plot(*series.T, color=STYLES[method]["color"], label=method.upper())
        rows += found
    for axes, title in ((whole, "whole run"), (close, "close-up")):
        axes.axhline(best, color="black", linestyle="--", linewidth=1, label="best linear gain")
        axes.axhline(base, color=style.GREY, linestyle=":", label="LQR")
        axes.set(xscale="log", xlabel="training steps", ylabel="average return", title=title)
    close.set_ylim(base - (best - base) / 2, best + (best - base) / 4)
    whole.legend(frameon=False, loc="lower right")
    return figure, rows


def _against_lam(results: Results) -> tuple[Figure, Rows]:
    figure, grid = style.new_figure(1, 2)
    groups = [results.points(method, "lam") for method in STYLES]
    for axes, key, label in zip(grid, ("risk", "cost"), (RISK, COST), strict=True):
        for points in groups[:-1]:
            _draw(axes, points, "lam", key)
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
        rows += (points := results.points(method, "lam"))
        _draw(axes, points, "risk", "cost", line="none")
    axes.set(xlabel=RISK, ylabel=COST)
    axes.legend(frameon=False)
    return figure, rows


def _band(results: Results, key: str, label: str) -> tuple[Figure, Rows]:
    figure, (axes,) = style.new_figure()
    rows: Rows = []
    for method in GRADIENT_METHODS:
        series = results.series(method, key)
        if len(series) < 2:
            continue
        # Both quantities are positive and skewed, so the mean and its band are geometric.
        low, high = np.exp([mean_interval(column) for column in np.log(series).T]).T
        updates, mean, colour = np.arange(1, len(low) + 1), np.sqrt(low * high), STYLES[method]["color"]
        axes.plot(
            updates,
            mean,
            color=colour,
            linewidth=1,
            linestyle="-" if method == "npg" else "--",
            label=method.upper(),
        )
        axes.fill_between(updates, low, high, color=colour, alpha=0.2, linewidth=0)
        rows += [
            dict(zip(("method", "update", "mean", "low", "high"), (method, *row), strict=True))
            for row in zip(updates, mean, low, high, strict=True)
        ]
    axes.set(xlabel="training iteration", ylabel=label, xscale="log", yscale="log")
    if rows:
        axes.legend(frameon=False)
    return figure, rows


def _primal_dual(results: Results) -> tuple[Figure, Rows]:
    figure, (axes,) = style.new_figure()
    groups = [results.points(method, "delta") for method in ("npg", "clqr")]
    for points in groups:
        _draw(axes, points, "risk", "cost")
    for delta in DELTAS:
        axes.axvline(100 * delta, color=style.GREY, linestyle=":", linewidth=1)
    axes.set(xlabel=RISK, ylabel=COST)
    axes.legend(edgecolor="none", framealpha=1)
    return figure, [point for points in groups for point in points]
