"""Draw a constraint's signal against its limits."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from cclqr_gym.core.figures import BLUE, MAX_PANELS, RED, fallback_fonts, literal, new_figure
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.constraints import Constraint
from cclqr_gym.problem.definition import Problem


def frame(problem: Problem, history: Array) -> Array:
    """An RGB image of each constraint's signal against its limits, from rows of [state, any memory, input]."""
    shown = problem.plant.constraints[:MAX_PANELS]
    figure, grid = new_figure(len(shown), size=(6.4, 3.2 if len(shown) == 1 else 2.0))
    for axes, constraint, label in zip(grid, shown, problem.labels(), strict=False):
        draw_trajectory(axes, constraint, label, history[:, : problem.plant.n].T, history[:, -problem.m :].T)
    grid[-1].set_xlabel("recent steps")
    canvas = FigureCanvasAgg(figure)
    with fallback_fonts(figure):
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def draw_trajectory(axes: Axes, constraint: Constraint, label: str, x: Array, u: Array) -> None:
    """Plot the signal for columns of states and inputs, and mark its violations."""
    signal, crossed = constraint.signal(x, u), constraint.violated(x, u)
    axes.plot(signal, color=BLUE, linewidth=1)
    axes.plot(np.flatnonzero(crossed), signal[crossed], "o", color=RED, markersize=3, label="violation")
    for i, limit in enumerate(finite_limits(constraint)):
        axes.axhline(limit, color=RED, linestyle="--", label="_" * i + "limit")
    axes.set_ylabel(literal(label))
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))


def finite_limits(constraint: Constraint) -> list[float]:
    """The one or two limits that a constraint has."""
    return [limit for limit in (constraint.epsilon, constraint.lower) if math.isfinite(limit)]
