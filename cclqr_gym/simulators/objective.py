"""What a task makes of a simulator's steps: their cost, violations and reward."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from cclqr_gym.core.errors import InputError, InputWarning
from cclqr_gym.core.formatting import numbers
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.problem.arguments import limit_table
from cclqr_gym.problem.files.task import Task
from cclqr_gym.problem.prior import PriorKnowledge, default_history

# Stable-Baselines3 needs finite actions. With no limits, their space spans this, and is only a guide.
GUIDE = 1000.0
NEVER_REACHED = 1e15  # the limit on one side of an input that has none, where another has one


class TaskObjective:
    """A task on a simulator whose actions have these `bounds`. `outline` has the tighter of those and its limits."""

    def __init__(self, task: Task, bounds: Array, lam: Any) -> None:
        self.task, self.outline = task, task.outline
        if (stated := task.outline.input_limit) is not None:
            bounds = np.array([np.maximum(stated[0], bounds[0]), np.minimum(stated[1], bounds[1])])
        if (bounds[0] >= bounds[1]).any():
            raise InputError("the task's input_limit lies outside the simulator's action space")
        if np.abs(bounds).min() < NEVER_REACHED:
            limit = np.clip(bounds, -NEVER_REACHED, NEVER_REACHED)
            rest = np.clip(0.0, *limit) if task.operating_input is None else task.operating_input
            if (np.clip(rest, *limit) != rest).any():
                raise InputError(f"operating_input {numbers(rest)} lies outside the simulator's action space")
            self.outline = task.outline.replace(input_limit=limit_table(limit), operating_input=rest)
        self._dynamics = Dynamics(self.outline, lam)

    @property
    def lam(self) -> Array:
        return self._dynamics.lam.copy()

    def set_lam(self, lam: Any) -> None:
        self._dynamics = self._dynamics.with_lam(lam)

    @property
    def lacks_operating_input(self) -> bool:
        """Whether the task leaves it out, although nothing suggests that no input holds the target."""
        return self.task.operating_input is None and bool(
            self.outline.target.any() or self.outline.operating_input.any()
        )

    def warn(self) -> None:
        """Of the parts of the task that are not used."""
        for note in self.task.notes:
            warnings.warn(note, InputWarning, stacklevel=3)

    def spaces(self) -> tuple[spaces.Box, spaces.Box]:
        outline = self.outline
        guide = outline.operating_input + GUIDE * np.outer([-1, 1], np.maximum(np.abs(outline.operating_input), 1))
        low, high = guide if outline.input_limit is None else outline.input_limit
        return spaces.Box(-np.inf, np.inf, (outline.n,), np.float64), spaces.Box(low, high, dtype=np.float64)

    def prior(self) -> PriorKnowledge:
        """What the task tells a learner."""
        task, outline = self.task, self.outline
        history = max(default_history(outline), 0 if task.delay is None else int(task.delay.max()))
        settings = outline.target, outline.operating_input, outline.input_limit, task.initial_gain, outline.exploration
        return PriorKnowledge(*settings, default_history=history, integral=bool(task.integral))

    def judge(self, y: Array, before: Array, u: Array, y_next: Array) -> tuple[Array, Array, Array]:
        """Rewards, costs and violations of steps in columns, from the measurements and from this input and the last."""
        dynamics, plant = self._dynamics, self._dynamics.plant
        past = plant.target[:, None] + plant.B @ (before - plant.operating_input[:, None])
        costs = dynamics.quadratic_cost(np.vstack([y, past[len(y) :], u]))
        violations = dynamics.violations(self.state_after(before, u, y_next), u)
        return dynamics.reward(costs, violations), costs, violations

    def state_after(self, before: Array, u: Array, y_next: Array) -> Array:
        """The state of the outline's plant, which its constraints are on: the outputs, and any inputs and changes."""
        plant, n, rest = self._dynamics.plant, len(y_next), self.outline.operating_input[:, None]
        more = plant.A[n:, n:] @ plant.B[n:] @ (before - rest) + plant.B[n:] @ (u - rest)
        return np.vstack([y_next, plant.target[n:, None] + more])


class HasObjective:
    """Lets the multiplier of a running simulator be read and set."""

    objective: TaskObjective

    @property
    def lam(self) -> Array:
        """Each constraint's multiplier. A new value holds from the next step on."""
        return self.objective.lam

    @lam.setter
    def lam(self, lam: Any) -> None:
        self.set_lam(lam)

    def set_lam(self, lam: Any) -> None:
        """Set `lam`. Unlike an attribute, a method reaches the environment through any wrappers."""
        self.objective.set_lam(lam)
