"""`summary.png`: a controller's signals against their limits, and how it was trained."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cclqr_gym import Controller, Problem
from cclqr_gym.core.figures import BLUE, GREEN, GREY, MAX_PANELS, ORANGE, PURPLE, RED, literal, new_figure
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.evaluation import acting
from cclqr_gym.envs.rendering import draw_trajectory, finite_limits
from cclqr_gym.envs.simulator import Simulator
from cclqr_gym.scripts.common.performance import lqr, lqr_name

# Enough samples for a smooth histogram, and as many steps of one copy as can be told apart.
COPIES, STEPS, SHOWN_STEPS = 64, 600, 300


def summary(problem: Problem, controller: Controller, curves: Mapping[str, Sequence[float]] | None = None) -> Figure:
    """Each constraint's signal under the controller beside LQR, and training curves if there are any."""
    shown = problem.plant.constraints[:MAX_PANELS]
    figure, grid = new_figure(len(shown) + bool(curves), 2, size=(5.2, 3.0))
    figure.suptitle(literal(problem.name))
    if curves:
        _training(grid[0], grid[1], problem, curves)
        grid = grid[2:]
    x, u = _simulated(problem, controller)
    lqr_x, lqr_u = _simulated(problem, lqr(problem))
    for i, (constraint, label) in enumerate(zip(shown, problem.labels(), strict=False)):
        left, right = grid[2 * i : 2 * i + 2]
        draw_trajectory(left, constraint, label, x[:, -SHOWN_STEPS:, 0], u[:, -SHOWN_STEPS:, 0])
        left.set_xlabel("step")
        for name, colour, states, inputs in ((lqr_name(problem), GREY, lqr_x, lqr_u), ("this controller", BLUE, x, u)):
            signal = constraint.signal(states.reshape(len(states), -1), inputs.reshape(problem.m, -1))
            right.hist(signal, bins=60, density=True, histtype="step", color=colour, label=name)
        for limit in finite_limits(constraint):
            right.axvline(limit, color=RED, linestyle="--")
        right.set(xlabel=literal(label), ylabel="density")
        right.legend(frameon=False, fontsize="small")
    return figure


def _simulated(problem: Problem, controller: Controller) -> tuple[Array, Array]:
    """States after, and inputs during, the steps of every copy, once the start is forgotten."""
    simulator = Simulator(Dynamics(problem, 0.0), COPIES, None, seed=0)
    act = acting(controller, (COPIES, problem.m))
    for _ in range(2):
        rollout = simulator.run(act, STEPS)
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
