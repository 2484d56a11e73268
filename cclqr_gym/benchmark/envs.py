"""The tasks as Gymnasium environments, single and batched. They only convert what the plant takes and gives."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics, checked_action
from cclqr_gym.envs.env import ChanceConstrainedLQREnv, make_dynamics
from cclqr_gym.envs.simulator import Simulator
from cclqr_gym.envs.stepper import action_list, clipped
from cclqr_gym.envs.vector_env import ChanceConstrainedLQRVectorEnv
from cclqr_gym.exact.detuning import free_loop
from cclqr_gym.exact.optimum import solve
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import BUILT_IN, TASK_IDS, ProblemSource, load_problem

from .task import EPISODE_STEPS, OBSERVATION_BOUND, Task, derived_task, stored_task


def make_task(
    stored: str | None, problem: ProblemSource | None, lam: Any, delta: Any, render_mode: str | None
) -> tuple[Task, Dynamics]:
    """The constants and the plant that a task's arguments ask for. The plant's state has the task's memory too."""
    if stored is not None and problem is not None:
        raise InputError(f'{TASK_IDS[stored]} has its own problem. For another, use "cclqr/Custom-v0"')
    task = None if stored is None else stored_task(check.choice("task", stored, TASK_IDS))
    problem = load_problem(BUILT_IN[stored or "uav"] if problem is None else problem).with_delta(delta)
    problem = problem.without_integral()
    if lam is None:
        lam = usual_lam(problem) if task is None else task.lam
    lam = multipliers(lam, len(problem.constraints))
    task = task or derived_task(problem, lam)
    return task, make_dynamics(problem, lam, None, render_mode, task.filter)


def usual_lam(problem: Problem) -> Array:
    """That of the best affine controller for the deltas. Without one, a risk of delta costs as much as LQR does."""
    try:
        return solve(problem, affine=True).lam
    except (InfeasibleError, InputError):
        return free_loop(problem).cost / problem.deltas


class TaskEnv(ChanceConstrainedLQREnv):
    """`ChanceConstrainedLQR-v0` in the form that stock RL code expects.

    ## Spaces
    The observation is float32, whitened, and clipped to ±10. With sensors or delays it holds the measurement, the
    Kalman filter's prediction and the past inputs, which is all that the best affine controller needs. The action lies
    within ±1, and corrects a stable but poor controller. `task` has the constants.

    ## Reward
    The paper's, shifted and scaled to 0.1 for a step that costs nothing, and about 0 on average under a zero action.

    ## Info
    As in `ChanceConstrainedLQR-v0`, and in the plant's units, as NumPy numbers.

    ## Episode end
    Never terminated. Truncated after 200 steps (`max_episode_steps`).

    ## Arguments
    `lam` is one number, or one for each constraint. `cclqr/Custom-v0` takes `problem` too: a built-in name, a path or
    a `Problem`. Its `lam` defaults to the one that the problem's deltas call for.
    """

    def __init__(
        self,
        problem: ProblemSource | None = None,
        lam: Any = None,
        delta: Any = None,
        render_mode: str | None = None,
        stored: str | None = None,
    ) -> None:
        self.task, dynamics = make_task(stored, problem, lam, delta, render_mode)
        self._set_up(dynamics, self.task.spaces(), render_mode)

    def _set_up(self, dynamics: Dynamics, spaces: tuple[Box, Box], render_mode: str | None) -> None:
        super()._set_up(dynamics, spaces, render_mode)
        self.runaways.is_muted, task = True, self.task
        # The task's two maps as one product each with [known; action; 1], since NumPy's calls are most of a step.
        (m, self._size), centre = task.K.shape, task.whitening @ task.centre
        self._values, self._box = np.ones(self._size + m + 1), ([-1.0] * m, [1.0] * m)
        self._to_input = np.column_stack([-task.K, task.action_scale, task.offset])
        self._to_observation = np.column_stack([task.whitening, np.zeros((self._size, m)), -centre])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        known, info = super().reset(seed=seed, options=options)
        return self._observe(known), info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._values[self._size : -1] = clipped(action_list(action, self._stepper.shape), *self._box)
        known, reward, _, diverged, info = super().step(self._to_input.dot(self._values))
        info["cost"], info["quadratic_cost"] = np.float64(info["cost"]), np.float64(info["quadratic_cost"])
        info["diverged"] = np.True_ if diverged else np.False_
        return self._observe(known), self.task.reward(reward), False, diverged, info

    def _observe(self, known: Array) -> Array:
        self._values[: self._size] = known
        white = self._to_observation.dot(self._values)
        is_inside = math.hypot(*white.tolist()) < OBSERVATION_BOUND
        return white.astype(np.float32) if is_inside else self.task.observation(known)


class TaskVectorEnv(ChanceConstrainedLQRVectorEnv):
    """`num_envs` copies of a task in one array, which is what `gym.make_vec` makes."""

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_STEPS,
        problem: ProblemSource | None = None,
        lam: Any = None,
        delta: Any = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        stored: str | None = None,
    ) -> None:
        self.task, dynamics = make_task(stored, problem, lam, delta, render_mode)
        self._set_up(Simulator(dynamics, num_envs, max_episode_steps), self.task.spaces(), render_mode, autoreset_mode)
        self.runaways.is_muted = True

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        known, info = super().reset(seed=seed, options=options)
        return self.task.observation(known), info

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        task, is_resetting = self.task, self._ended.copy()
        u = task.input(self.simulator.observations(), checked_action(actions, (self.num_envs, self.problem.m)))
        known, rewards, terminated, truncated, info = super().step(u)
        for copy in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][copy] = task.observation(info["final_obs"][copy])
        return task.observation(known), np.where(is_resetting, 0.0, task.reward(rewards)), terminated, truncated, info
