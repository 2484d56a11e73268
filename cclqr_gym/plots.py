"""Pictures of one run, and the style that every figure shares. Nothing here touches pyplot's global state."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .constraints import Constraint
from .controller import Controller
from .dynamics import Dynamics
from .problem import Problem
from .simulator import Simulator
from .storage import atomic
from .validation import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE, RED, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#D55E00",
    "#56B4E9",
    "#777777",
)
MAX_PANELS = 4


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.6)) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes of the given size each, listed row by row."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, grid


def save(figure: Figure, path: Path) -> None:
    """Write a figure atomically, in the format that the file's name gives."""
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=130)


def literal(text: str) -> str:
    """Users' text, kept from being read as a formula."""
    return text.replace("$", r"\$")


def frame(problem: Problem, history: Array) -> Array:
    """An RGB image of each constraint's signal against its limits, from rows of [state, input]."""
    shown = problem.constraints[:MAX_PANELS]
    figure, grid = new_figure(len(shown), size=(6.4, 3.2 if len(shown) == 1 else 2.0))
    for axes, constraint, label in zip(grid, shown, problem.labels(), strict=False):
        _trajectory(axes, constraint, label, history[:, : problem.n].T, history[:, problem.n :].T)
    grid[-1].set_xlabel("recent steps")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def summary(problem: Problem, controller: Controller, curves: Mapping[str, Sequence[float]] | None = None) -> Figure:
    """Each constraint's signal under the controller beside LQR, and training curves if there are any."""
    shown = problem.constraints[:MAX_PANELS]
    figure, grid = new_figure(len(shown) + bool(curves), 2, size=(5.2, 3.0))
    figure.suptitle(literal(problem.name))
    if curves:
        _training(grid[0], grid[1], problem, curves)
        grid = grid[2:]
    x, u = _simulated(problem, controller)
    lqr_x, lqr_u = _simulated(problem, Controller.for_problem(problem, problem.lqr_gain))
    for i, (constraint, label) in enumerate(zip(shown, problem.labels(), strict=False)):
        left, right = grid[2 * i : 2 * i + 2]
        _trajectory(left, constraint, label, x[:, -300:, 0], u[:, -300:, 0])
        left.set_xlabel("step")
        for name, colour, states, inputs in (("LQR", GREY, lqr_x, lqr_u), ("this controller", BLUE, x, u)):
            signal = constraint.signal(states.reshape(problem.n, -1), inputs.reshape(problem.m, -1))
            right.hist(signal, bins=60, density=True, histtype="step", color=colour, label=name)
        for limit in _limits(constraint):
            right.axvline(limit, color=RED, linestyle="--")
        right.set(xlabel=literal(label), ylabel="density")
        right.legend(frameon=False, fontsize="small")
    return figure


def _limits(constraint: Constraint) -> list[float]:
    return [limit for limit in (constraint.epsilon, constraint.lower) if math.isfinite(limit)]


def _trajectory(axes: Axes, constraint: Constraint, label: str, x: Array, u: Array) -> None:
    signal, crossed = constraint.signal(x, u), constraint.violated(x, u)
    axes.plot(signal, color=BLUE, linewidth=1)
    axes.plot(np.flatnonzero(crossed), signal[crossed], "o", color=RED, markersize=3, label="violation")
    for i, limit in enumerate(_limits(constraint)):
        axes.axhline(limit, color=RED, linestyle="--", label="_" * i + "limit")
    axes.set_ylabel(literal(label))
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))


def _simulated(problem: Problem, controller: Controller) -> tuple[Array, Array]:
    """States after, and inputs during, 600 steps of 64 copies, once the start is forgotten."""
    simulator = Simulator(Dynamics(problem, 0.0), 64, None, seed=0)
    for _ in range(2):
        rollout = simulator.run(lambda t, x: controller.predict(x.T)[0].T, 600)
    return rollout.states[:, 1:], rollout.actions


def _training(left: Axes, right: Axes, problem: Problem, curves: Mapping[str, Sequence[float]]) -> None:
    steps = np.asarray(curves["steps"]) / 1e6
    left.plot(steps, curves["cost"], color=BLUE, linewidth=1)
    left.set(xlabel="training steps (millions)", ylabel="cost while exploring")
    if np.nanmax(curves["cost"]) > 10 * np.nanmin(curves["cost"]) > 0:
        left.set_yscale("log")
    for risk, label, colour in zip(
        np.transpose(curves["risk"]), problem.labels(), (BLUE, ORANGE, GREEN, PURPLE), strict=False
    ):
        right.plot(steps, 100 * risk, color=colour, linewidth=1, label=" " + literal(label))
    right.set(xlabel="training steps (millions)", ylabel="risk while exploring (%)")
    if len(problem.constraints) > 1:
        right.legend(frameon=False, fontsize="small")
