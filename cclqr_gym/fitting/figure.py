"""`fit.png`: whether to believe a fitted model."""

import numpy as np
from matplotlib.figure import Figure

from cclqr_gym.core import figures
from cclqr_gym.problem.definition import Problem

from .identification import HeldOut, Model

SHOWN_ROWS = 200  # beyond this, single steps can no longer be told apart


def fit_figure(problem: Problem, model: Model, held_out: HeldOut) -> Figure:
    """For the first few states, the held-out predictions and the residuals' autocorrelation."""
    rows = held_out.rows[:SHOWN_ROWS]
    shown = problem.states[: figures.MAX_PANELS]
    figure, grid = figures.new_figure(len(shown), 2, size=(5.6, 3.2 if len(shown) == 1 else 2.4))
    figure.suptitle(figures.literal(f"{problem.name}: held-out predictions, and residuals"))
    correlation, lines = model.autocorrelation, model.log.lines[rows]
    chance = 2 / np.sqrt(len(model.residuals))
    for i, (name, left, right) in enumerate(zip(shown, grid[::2], grid[1::2], strict=True)):
        left.plot(lines, model.log.values[rows, i], color="0.7", linewidth=3, label="measured")
        for (steps, x), colour in zip(held_out.predicted.items(), (figures.BLUE, figures.ORANGE), strict=False):
            label = f"{steps} step{'s' * (steps > 1)} ahead"
            left.plot(lines, x[:SHOWN_ROWS, i], color=colour, linewidth=1, label=label, zorder=4 - (steps > 1))
        left.set_ylabel(figures.literal(name))
        right.axhspan(-chance, chance, color=figures.SKY, alpha=0.4, linewidth=0, label="chance (95 %)")
        right.bar(np.arange(1, len(correlation) + 1), correlation[:, i], color=figures.BLUE, width=0.5)
        right.set_ylabel("autocorrelation")
        right.locator_params(axis="x", integer=True)
    for axes in grid[:2]:
        axes.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98))
    grid[-2].set_xlabel("line of the log")
    grid[-1].set_xlabel("lag (steps)")
    return figure
