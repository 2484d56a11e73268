"""Wrappers that fit the environment to stock RL algorithms and to safe-RL libraries."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller

from .dynamics import checked_action

# Without input limits, corrections span this share of the action space: about LQR's own inputs.
CORRECTION_SHARE = 0.1


class StabilisedActions(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Apply u = -gain·x + scale·action, for actions in [-1, 1], so that no policy can make the plant diverge.

    `gain` must stabilise the plant, and defaults to the problem's `initial_gain`. `scale` is one number or one
    for each input, and defaults to the reach of `input_limit` or, with none, to a tenth of the action bound.
    """

    def __init__(
        self, env: gym.Env[Array, Array], gain: ArrayLike | None = None, scale: ArrayLike | None = None
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, gain=gain, scale=scale)
        gym.Wrapper.__init__(self, env)
        problem = env.get_wrapper_attr("problem")
        if gain is not None:
            problem = problem.replace(initial_gain=gain)
        if problem.initial_gain is None:
            raise InputError(f"{problem.name} has no initial_gain; pass a stabilising gain")
        if scale is None:
            low, high = env.get_wrapper_attr("dynamics").action_bounds()
            scale = (high - low) / 2 * (CORRECTION_SHARE if problem.input_limit is None else 1)
        self.controller = Controller.for_problem(problem, problem.initial_gain)
        self.scale = check.vector("scale", scale, problem.m, repeat=True)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (problem.m,))
        self._x = problem.target

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        x, info = self.env.reset(seed=seed, options=options)
        self._x = x.copy()
        return x, info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        correction = self.scale * np.clip(checked_action(action, self.scale.shape), -1, 1)
        result = self.env.step(self.controller.predict(self._x)[0] + correction)
        self._x = result[0].copy()
        return result


class SafetyGymnasiumStep(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Return (observation, reward, cost, terminated, truncated, info), as Safety-Gymnasium does.

    The reward is -(x'Qx + u'Ru) with no penalty, and the cost is the violation indicator. Apply it last.
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Array) -> tuple[Array, float, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, -info["quadratic_cost"], info["cost"], terminated, truncated, info
