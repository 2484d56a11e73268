"""What the fixed policies share."""

from typing import Any

from cclqr_gym import Problem, load_problem
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import make_spaces
from cclqr_gym.envs.policy import NumpyPolicy


class FixedPolicy(NumpyPolicy):
    """A policy designed for a problem: a name, a path, a `Problem`, or one of this package's environments."""

    problem: Problem

    def __init__(self, problem: Any, **settings: Any) -> None:
        problem = load_problem(getattr(getattr(problem, "unwrapped", problem), "problem", problem))
        super().__init__(*make_spaces(Dynamics(problem, 0.0)))
        self.problem, self._settings = problem, settings

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {"problem": self.problem} | self._settings
