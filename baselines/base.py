"""What the fixed policies share."""

import copy
from typing import Any, Self

import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv

from cclqr_gym import InputError, Problem, load_problem
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import make_spaces
from cclqr_gym.envs.policy import NumpyPolicy

ON_A_TASK = "a baseline on a task cannot be saved or exported. Its `on_plant`, which is in the plant's units, can"


def innermost(source: Any) -> Any:
    """An environment without its wrappers. Anything else passes unchanged."""
    inner = getattr(source, "unwrapped", source)
    return inner.envs[0].unwrapped if isinstance(inner, DummyVecEnv) else inner


class FixedPolicy(NumpyPolicy):
    """A policy designed for a problem: a name, a path, a `Problem`, or one of this package's environments.

    It works in the plant's units. Made from a task, its `predict` takes and gives the task's instead.
    """

    problem: Problem

    def __init__(self, problem: Any, **settings: Any) -> None:
        source = innermost(problem)
        problem, task = load_problem(getattr(source, "problem", source)), getattr(source, "task", None)
        super().__init__(*(make_spaces(Dynamics(problem, 0.0)) if task is None else task.spaces()))
        self.problem, self._settings, self._task = problem, settings, task

    @property
    def on_plant(self) -> Self:
        """The same policy from measurements to inputs, without the bounds of a task's actions."""
        if self._task is None:
            return self
        policy = copy.copy(self)
        policy._task = None
        policy.observation_space, policy.action_space = make_spaces(Dynamics(self.problem, 0.0))
        return policy

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        if self._task is None:
            return super().predict(observation, state, episode_start, deterministic)
        known = self._task.known(self._checked(observation))
        u, state = self._decide(known[..., : len(self.problem.outputs)], state, episode_start, deterministic)
        return self._task.action(known, u).astype(np.float32), state

    def _recorded(self, observation: torch.Tensor) -> torch.Tensor:
        if self._task is not None:
            raise InputError(ON_A_TASK)
        return super()._recorded(observation)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        if self._task is not None:
            raise InputError(ON_A_TASK)
        return {"problem": self.problem} | self._settings
