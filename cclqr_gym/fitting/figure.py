"""`fit.png`: whether to believe a fitted model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cclqr_gym.core import figures
from cclqr_gym.core.figures import BLUE, GREEN, MAX_PANELS, ORANGE, PURPLE, RED, SKY, literal
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import Problem
from cclqr_gym.tables.logs import Log

from .design.advice import settling_steps
from .design.draws import Draws
from .identification.identify import Identification
from .identification.record import Record
from .identification.validation import LAGS, Correlations, HeldOut

SHOWN_ROWS = 200  # beyond this, single steps can no longer be told apart
BAND, DRAWS = 0.95, 200  # the share of the plausible step responses that a band holds, and enough to draw its edges
WIDEST = 2.5  # times the model's largest response
BARS, PANEL_POINTS = 0.7, 220  # the share of a lag that its bars take, and about the width of a panel
COLOURS = (BLUE, ORANGE, GREEN, PURPLE)


def fit_figure(
    problem: Problem, identification: Identification, log: Log, held_out: HeldOut, correlations: Correlations
) -> Figure:
    """A row for each of the first few outputs: held-out predictions, step responses, and the residuals' two tests."""
    model = identification.model
    outputs, inputs = problem.outputs[:MAX_PANELS], [literal(name) for name in problem.inputs[:MAX_PANELS]]
    figure, grid = figures.new_figure(len(outputs), 4, size=(4.1, 3.6 if len(outputs) == 1 else 2.7))
    delays = ", ".join(map(str, model.delay[:MAX_PANELS]))
    more = len(problem.outputs) > MAX_PANELS or problem.m > MAX_PANELS
    shown = f" (the first {len(outputs)} outputs and {len(inputs)} inputs)" * more
    figure.suptitle(literal(f"{problem.name}: order {model.order}, dead time {delays}{shown}"))
    responses, bands = _step_responses(identification, sizes := _step_sizes(model.record))
    limit, chance = correlations.limit, 2 / np.sqrt(len(model.rows))
    for i, name in enumerate(outputs):
        predictions, steps, own, crossed = grid[4 * i : 4 * i + 4]
        predictions.set_ylabel(literal(name))
        _draw_predictions(predictions, log, held_out, i)
        for j, (label, colour) in enumerate(zip(inputs, COLOURS, strict=False)):
            steps.plot(responses[:, i, j], color=colour, linewidth=1.3, label=f" {label} +{sizes[j]:g}")
            steps.fill_between(range(len(responses)), *bands[:, :, i, j], color=colour, alpha=0.22, linewidth=0)
        steps.axhline(0, color="0.5", linewidth=0.6)
        steps.set_title(f"Step response, with {100 * BAND:g} % of the plausible ones", fontsize="medium")
        _draw_test(own, "Residuals against their past", correlations.own[:, i, None], limit, chance)
        _draw_test(crossed, "Residuals against past inputs", correlations.inputs[:, i, :MAX_PANELS], limit, chance)
    for axes in grid[:4]:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="x-small", framealpha=0.8, edgecolor="none")
    rise = f"steps after {'the' if problem.m == 1 else 'an'} input rose"
    for axes, label in zip(grid[-4:], ("row of the log", rise, "lag (steps)", "lag (steps)"), strict=True):
        axes.set_xlabel(label)
    return figure


def _step_sizes(record: Record) -> Array:
    """Several inputs share axes, so each steps by about its logged standard deviation."""
    std = record.std[record.p : record.p + record.m]
    return np.array([float(f"{size:.1g}") for size in std]) if record.m > 1 else np.ones(1)


def _step_responses(identification: Identification, sizes: Array) -> tuple[Array, Array]:
    """The model's, and the edges of the high-order ARX model's draws."""
    model = identification.model
    high_order, steps = identification.high_order or model, settling_steps(model)
    with np.errstate(over="ignore", invalid="ignore"):
        drawn = high_order.step_responses(steps, Draws(high_order, (1 + BAND) / 2, DRAWS, seed=0).coefficients)
        edges = np.quantile(drawn[..., :MAX_PANELS, :], [(1 - BAND) / 2, (1 + BAND) / 2], axis=0)
    responses = model.step_responses(steps)[:, :MAX_PANELS] * sizes
    reach = WIDEST * np.abs(responses).max(axis=(0, 2))[:, None]  # draws that run away would flatten all else
    return responses, np.clip(edges * sizes, -reach, reach)


def _draw_predictions(axes: Axes, log: Log, test: HeldOut, output: int) -> None:
    rows = test.rows[:SHOWN_ROWS]
    axes.plot(rows + 1, log.values[rows, output], color="0.7", linewidth=3, label="measured")
    for (steps, x), colour in zip(test.predicted.items(), COLOURS, strict=False):
        label = f"{steps} step{'s' * (steps > 1)} ahead"
        axes.plot(rows + 1, x[:SHOWN_ROWS, output], color=colour, linewidth=1, label=label, zorder=4 - (steps > 1))
    title = "Held out"
    if test.error:
        ahead = max(test.error)
        title += (
            f": {ahead}-step error {test.error[ahead][output]:.2g} (unchanged: {test.no_change[ahead][output]:.2g})"
        )
    axes.set_title(title, fontsize="medium")
    axes.locator_params(axis="x", nbins=5)


def _draw_test(axes: Axes, title: str, correlations: Array, limit: float, chance: float) -> None:
    """Bars of correlations, a column of them in each colour, against what chance gives and what fails the test."""
    count = correlations.shape[1]
    axes.axhspan(-chance, chance, color=SKY, alpha=0.3, linewidth=0, label="chance (95 %)")
    axes.axhline(limit, color=RED, linestyle="--", linewidth=0.8, label="limit")
    axes.axhline(-limit, color=RED, linestyle="--", linewidth=0.8)
    for j, (column, colour) in enumerate(zip(correlations.T, COLOURS, strict=False)):
        lags = np.arange(1, len(column) + 1) + BARS * (j - (count - 1) / 2) / count
        axes.vlines(lags, 0, column, color=colour, linewidth=BARS * PANEL_POINTS / (count * max(len(column), LAGS)))
    worst = np.abs(correlations).max()
    axes.set_ylim(np.array([-1.15, 1.7]) * max(limit, worst))
    axes.set_title(
        f"{title}: {'FAILED' if worst > limit else 'passed'}",
        fontsize="medium",
        color=RED if worst > limit else "black",
    )
    axes.locator_params(axis="x", integer=True)
