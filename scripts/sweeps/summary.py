"""A sweep's results over its seeds: the interquartile mean and a bootstrap interval, as a table and as a picture.

That is the summary of Agarwal et al. (arXiv 2108.13264): steadier than the median, and one bad seed cannot sway it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from cclqr_gym import Problem
from cclqr_gym.benchmark.yardsticks import best_known, cheapest_affine
from cclqr_gym.core.formatting import numbers
from cclqr_gym.scripts.common.simulation import SimulatedTask

RESAMPLES = 10_000
GAP_RANGE = 20  # times the smallest gap: beyond it, the picture's axis is logarithmic


@dataclass(frozen=True)
class Group:
    """The runs of one method and goal. Each of the `figures` is (the interquartile mean, low, high)."""

    job: dict[str, Any]
    deltas: list[float]
    seeds: int
    diverged: int
    figures: dict[str, tuple[float, float, float]]
    optimum: str | None  # what the gap is from

    @property
    def label(self) -> str:
        goals = [f"{key} {numbers(self.job[key])}" for key in ("lam", "delta") if self.job[key]]
        return " ".join([self.job["method"], *goals])

    def row(self) -> dict[str, Any]:
        """A row of `summary.csv`."""
        job = self.job
        row = {"method": job["method"], "affine": job["affine"]}
        row |= {
            key: job[key] and (job[key][0] if len(job[key]) == 1 else numbers(job[key], 12)) for key in ("lam", "delta")
        }
        row |= {"seeds": self.seeds, "diverged": self.diverged, "gap_from": self.optimum}
        for name, values in self.figures.items():
            # As text, since JSON's numbers, which the others pass through, have no infinity.
            cells = ["inf" if value == math.inf else value for value in values]
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), cells, strict=True))
        return row


def interquartile_mean(values: list[float]) -> tuple[float, float, float]:
    """With its 95 % percentile bootstrap interval, which one value does not have. A value may be infinite."""
    mean = float(scipy.stats.trim_mean(values, 0.25))
    if len(values) < 2:
        return mean, math.nan, math.nan
    # SciPy's own bootstrap interpolates, which turns a diverged run's infinity into NaN.
    resampled = scipy.stats.trim_mean(
        np.random.default_rng(0).choice(sorted(values), (RESAMPLES, len(values))), 0.25, axis=1
    )
    low, high = np.quantile(resampled, [0.025, 0.975], method="inverted_cdf")
    return mean, float(low), float(high)


def over_seeds(problem: Problem | SimulatedTask, results: list[dict[str, Any]]) -> list[Group]:
    """A group for each method and goal. Runs that failed are left out, and one that diverged counts as the worst."""
    runs: dict[str, list[dict[str, Any]]] = {}
    for result in results:
        if "error" not in result:
            runs.setdefault(repr(result["job"] | {"seed": 0}), []).append(result)
    lams = {tuple(result["job"]["lam"]) for result in results if result["job"]["lam"]}
    # LQR has no lam of its own, and is scored at the others' if they share one.
    only: list[float] | None = list(lams.pop()) if len(lams) == 1 else None
    return [_group(problem if isinstance(problem, Problem) else None, each, only) for each in runs.values()]


def _group(problem: Problem | None, runs: list[dict[str, Any]], shared_lam: list[float] | None) -> Group:
    job, deltas = runs[0]["job"], list(runs[0]["deltas"])
    given = shared_lam if job["method"] == "lqr" else job["lam"]
    lam = None if given is None else np.broadcast_to(given, len(deltas))
    best = None if problem is None or lam is None else best_known(problem, tuple(lam))
    names = ["cost", *([f"risk_{i + 1}" for i in range(len(deltas))] if len(deltas) > 1 else ["risk"]), "gap", "excess"]
    rows = []
    for run in runs:
        found = run.get("exact") or run["simulated"]
        if run["simulated"]["diverged"]:
            rows.append([math.inf, *[1.0] * len(deltas), best and math.inf, problem and math.inf])
            continue
        cost, risk, gap, excess = found["cost"], np.array(found["risk"]), None, None
        if agent := run.get("agent"):
            gap, excess = best and agent["gap"], agent["excess"]
        elif problem is not None:
            gap = (cost + lam @ risk) / best.value - 1 if best and best.value else None
            if 0 < risk.min() <= risk.max() < 1 and (least := cheapest_affine(problem, risk)) and least.value:
                excess = cost + least.lam @ risk - least.value
        rows.append([cost, *risk, gap, excess])
    columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    figures = {name: interquartile_mean(values) for name, values in columns.items() if None not in values}
    diverged = sum(run["simulated"]["diverged"] for run in runs)
    return Group(job, deltas, len(runs), diverged, figures, best.kind if best and "gap" in figures else None)


def table(groups: list[Group]) -> tuple[list[str], list[list[str]]]:
    """The headers and the rows to print."""
    names = _shown(groups)

    def cell(group: Group, name: str) -> str:
        if name not in group.figures:
            return ""
        value, low, high = np.multiply(group.figures[name], 1 if name == "cost" else 100)
        return f"{value:.4g}" + (f" [{low:.4g}, {high:.4g}]" if low < high else "")

    headers = ["", *(name if name == "cost" else f"{name} (%)" for name in names), "gap from" * ("gap" in names)]
    return headers, [[group.label, *(cell(group, name) for name in names), group.optimum or ""] for group in groups]


def picture(problem: Problem | SimulatedTask, groups: list[Group]) -> bytes:
    """A panel for the gap, the cost and each risk, with a line in each for every group."""
    from cclqr_gym.core.figures import BLUE, MAX_PANELS, RED, literal, new_figure, render

    names = _shown(groups)[:MAX_PANELS] or ["cost"]
    figure, grid = new_figure(1, len(names), size=(3.6, 1.6 + 0.3 * len(groups)))
    for axes, name in zip(grid, names, strict=True):
        scale, drawn = 1 if name == "cost" else 100, []
        for row, group in enumerate(groups):
            value, low, high = np.multiply(group.figures.get(name, (math.nan,) * 3), scale)
            if group.diverged and not name.startswith("risk"):
                note = f"{group.diverged} of {group.seeds} diverge"
                axes.text(1, row, note, color=RED, ha="right", va="center", transform=axes.get_yaxis_transform())
            axes.plot([low, high], [row, row], color=BLUE, linewidth=6, alpha=0.35, solid_capstyle="butt")
            axes.plot(value, row, "o", color=BLUE, markersize=5)
            drawn += [value] * bool(np.isfinite(value))
            if name.startswith("risk") and group.job["lam"] is None and group.job["method"] != "lqr":
                delta = 100 * group.deltas[int(name.partition("_")[2] or 1) - 1]
                axes.plot([delta] * 2, [row - 0.4, row + 0.4], color=RED)
        if name == "gap" and drawn and max(drawn) > GAP_RANGE * max(min(drawn), 1):
            axes.set_xscale("symlog", linthresh=1, linscale=0.5)
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(_axis_label(name, groups))
        axes.set_yticks(range(len(groups)), [literal(group.label) * (axes is grid[0]) for group in groups])
        axes.set_ylim(max(len(groups), 1) - 0.5, -0.5)
    seeds = max((group.seeds for group in groups), default=0)
    over = f"interquartile mean of {seeds} seeds, with its 95 % bootstrap interval" if seeds > 1 else "one seed"
    figure.suptitle(literal(f"{problem.name}: {over}"), fontsize="medium")
    return render(figure)


def _shown(groups: list[Group]) -> list[str]:
    """The gap first, since that is what ranks the methods."""
    names = dict.fromkeys(name for group in groups for name in group.figures if name != "excess")
    return sorted(names, key=lambda name: name != "gap")


def _axis_label(name: str, groups: list[Group]) -> str:
    if name == "gap":
        return f"gap from {' or '.join(sorted({group.optimum for group in groups if group.optimum}))} (%)"
    has_delta = any(group.job["lam"] is None and group.job["method"] != "lqr" for group in groups)
    return name if name == "cost" else f"{name.replace('_', ' ')} (%)" + ", and delta in red" * has_delta
