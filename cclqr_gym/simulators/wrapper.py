"""`TaskReward`: any Gymnasium environment, with the reward and the violations of a task."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputWarning
from cclqr_gym.core.formatting import numbers
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import checked_action
from cclqr_gym.problem.files.task import TaskSource, load_task

from .checked import CheckedSimulator, require_no_experiment
from .objective import HasObjective, TaskObjective


@public("cclqr_gym.wrappers")
class TaskReward(HasObjective, gym.Wrapper[Array, Array, Any, Any], gym.utils.RecordConstructorArgs):
    """Give `env` the reward and the `info` of `ChanceConstrainedLQR-v0`, from a task's weights and constraints.

    The observation must hold the task's outputs, and the action its inputs, in the task's order. Actions are clipped
    to the task's `input_limit` and to the action space. An episode that terminates is reported as truncated and
    `diverged`, since with negative rewards an early end would be a prize.

    Args:
        env: The simulator. Its own reward is ignored.
        task: A file, or a mapping with a file's keys.
        lam: The multiplier of every constraint, or one for each. A learner that is given a delta finds its own.
    """

    def __init__(self, env: gym.Env[Any, Any], task: TaskSource, lam: Any = 0.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, task=task, lam=lam)
        gym.Wrapper.__init__(self, env)
        loaded, name = load_task(task, simulated=True), type(env.unwrapped).__name__
        require_no_experiment(loaded, name)
        self._simulator = CheckedSimulator(env, loaded, name)
        self.objective = TaskObjective(loaded, self._simulator.bounds, lam)
        self.observation_space, self.action_space = self.objective.spaces()
        self.objective.warn()
        outline = self.objective.outline
        if self.objective.lacks_operating_input:
            note = f"the task has no operating_input, so it is taken as {numbers(outline.operating_input)}"
            warnings.warn(f"{note}. Give the input that holds the target", InputWarning, stacklevel=2)
        self._y, self._before = outline.target, outline.operating_input

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        self._y, info = self._simulator.reset(seed, options)
        self._before = self.objective.outline.operating_input
        return self._y.copy(), info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        u, limit = checked_action(action, self._before.shape), self.objective.outline.input_limit
        u = u.copy() if limit is None else np.clip(u, *limit)
        y, diverged, ended, info = self._simulator.step(u)
        reward, cost, violations = self.objective.judge(*(each[:, None] for each in (self._y, self._before, u, y)))
        self._y, self._before = y, u
        ours = {"cost": float(violations.sum()), "violations": violations[:, 0], "quadratic_cost": float(cost[0])}
        return y.copy(), float(reward[0]), False, ended, {**info, **ours, "diverged": diverged}
