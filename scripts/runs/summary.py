"""`summary.png`: a controller's signals against their limits, and how it was trained."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cclqr_gym import Controller, Problem
from cclqr_gym.core.figures import BLUE, GREEN, GREY, MAX_PANELS, ORANGE, PURPLE, RED, literal, new_figure
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.rendering import draw_trajectory, finite_limits
from cclqr_gym.envs.simulator import Rollout, Simulator
from cclqr_gym.sampling.policy import acting
from cclqr_gym.scripts.common.performance import lqr, lqr_name
from cclqr_gym.simulators.objective import TaskObjective

# Enough samples for a smooth histogram, and as many steps of one copy as can be told apart.
COPIES, STEPS, SHOWN_STEPS = 64, 600, 300

Curves = Mapping[str, Any] | None


def summary(problem: Problem, controller: Controller, curves: Curves = None) -> Figure:
    """Each constraint's signal under the controller beside LQR, and training curves if there are any."""
    return _drawn(problem, _simulated(problem, controller), _simulated(problem, lqr(problem)), curves)


def simulator_summary(objective: TaskObjective, stretch: Rollout, curves: Curves) -> Figure:
    """The same for a `stretch` of a simulator's run, which has no LQR."""
    u, y = stretch.actions, stretch.after()[: objective.outline.n].reshape(-1, *stretch.rewards.shape)
    after = objective.state_after(*(each.reshape(len(each), -1) for each in (u[:, :-1], u[:, 1:], y[:, 1:])))
    return _drawn(objective.outline, (after.reshape(len(after), *u[0, 1:].shape), u[:, 1:]), None, curves)


def _drawn(problem: Problem, own: tuple[Array, Array], of_lqr: tuple[Array, Array] | None, curves: Curves) -> Figure:
    shown, (x, u) = problem.plant.constraints[:MAX_PANELS], own
    figure, grid = new_figure(len(shown) + bool(curves), 2, size=(5.2, 3.0))
    figure.suptitle(literal(problem.name))
    if curves:
        _training(grid[0], grid[1], problem, curves)
        grid = grid[2:]
    runs = [] if of_lqr is None else [(lqr_name(problem), GREY, *of_lqr)]
    for i, (constraint, label) in enumerate(zip(shown, problem.labels(), strict=False)):
        left, right = grid[2 * i : 2 * i + 2]
        draw_trajectory(left, constraint, label, x[:, -SHOWN_STEPS:, 0], u[:, -SHOWN_STEPS:, 0])
        left.set_xlabel("step")
        for name, colour, states, inputs in (*runs, ("this controller", BLUE, x, u)):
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


def _training(left: Axes, right: Axes, problem: Problem, curves: Mapping[str, Any]) -> None:
    unit, word = (1e6, "millions") if curves["steps"][-1] > 1e6 else (1e3, "thousands")
    steps, axis = np.asarray(curves["steps"]) / unit, f"training steps ({word})"
    left.plot(steps, curves["cost"], color=BLUE, linewidth=1)
    left.set(xlabel=axis, ylabel=f"cost {curves['kind']}")
    if np.nanmax(curves["cost"]) > 10 * np.nanmin(curves["cost"]) > 0:
        left.set_yscale("log")
    for risk, label, colour in zip(
        np.transpose(curves["risk"]), problem.labels(), (BLUE, ORANGE, GREEN, PURPLE), strict=False
    ):
        right.plot(steps, 100 * risk, color=colour, linewidth=1, label=" " + literal(label))
    right.set(xlabel=axis, ylabel=f"risk {curves['kind']} (%)")
    if len(problem.constraints) > 1:
        right.legend(frameon=False, fontsize="small")
