"""Wrappers that fit the environment to stock RL algorithms and to safe-RL libraries."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.detuning import best_gaussian_loop, poor_loop
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.prior import MAX_HISTORY, PriorKnowledge

from .dynamics import Dynamics, checked_action
from .env import make_spaces

# Without input limits, corrections span this share of the action space: about LQR's own inputs.
CORRECTION_SHARE = 0.1


class StabilisedActions(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Apply u = -gain·x + scale·action, for actions in [-1, 1], so that no policy can make the plant diverge.

    `gain` must stabilise the plant. It defaults to the problem's `initial_gain` or, with none, to a detuned LQR. With
    sensors or delays it may be a `Controller` with memory. `scale` is one number or one for each input,
    and defaults to the reach of `input_limit` or, with none, to a tenth of the action bound.
    """

    def __init__(
        self, env: gym.Env[Array, Array], gain: ArrayLike | Controller | None = None, scale: ArrayLike | None = None
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, gain=gain, scale=scale)
        gym.Wrapper.__init__(self, env)
        problem = env.get_wrapper_attr("problem")
        self.controller = _stabilising(problem, env.get_wrapper_attr("lam"), gain)
        if scale is None:
            low, high = env.get_wrapper_attr("dynamics").action_bounds()
            scale = (high - low) / 2 * (CORRECTION_SHARE if problem.input_limit is None else 1)
        self._limit = problem.input_limit
        self.scale = check.vector("scale", scale, problem.m, repeat=True)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (problem.m,))
        self._y, self._z = problem.output_target, self.controller.initial_state()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        x, info = self.env.reset(seed=seed, options=options)
        self._y, self._z = x.copy(), self.controller.initial_state()
        return x, info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        correction = self.scale * np.clip(checked_action(action, self.scale.shape), -1, 1)
        u, limit = self.controller.predict(self._y, self._z)[0] + correction, self._limit
        result = self.env.step(u)
        self._z = self.controller.advance(self._y, self._z, u if limit is None else np.clip(u, *limit))
        self._y = result[0].copy()
        return result


def _stabilising(problem: Problem, lam: Array, gain: ArrayLike | Controller | None) -> Controller:
    if gain is None and (gain := PriorKnowledge.of(problem, np.zeros(1)).initial_gain) is None:
        return Controller.from_design(problem, poor_loop(problem, lam, best_gaussian_loop(problem, lam)).K)
    controller = gain if isinstance(gain, Controller) else Controller.for_problem(problem, gain)
    if closed_loop(problem, controller) is None:
        raise InputError("the gain does not stabilise the plant. Check its sign: u = -Kx")
    return controller


class History(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Stack the observation, the `steps` observations before it and the `steps` actions before it, each newest first.

    That is a state for a plant with few sensors or late inputs, so stock algorithms can learn on it. After a reset
    the past is the set point on this package's environment, and zero on any other. Actions count as they are clipped.
    """

    def __init__(self, env: gym.Env[Array, Array], steps: int) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, steps=steps)
        gym.Wrapper.__init__(self, env)
        observations, actions = env.observation_space, env.action_space
        if not (isinstance(observations, gym.spaces.Box) and isinstance(actions, gym.spaces.Box)):
            raise InputError(f"History needs Box spaces, but found {observations} and {actions}")
        steps = check.count("steps", steps, 0, MAX_HISTORY)
        dynamics = env.get_wrapper_attr("dynamics") if env.has_wrapper_attr("dynamics") else None
        prior = PriorKnowledge.of_spaces(observations, actions)
        if isinstance(dynamics, Dynamics) and (observations, actions) == make_spaces(dynamics):
            prior = PriorKnowledge.of(dynamics.problem, dynamics.lam)
        self.filter, self._limit = prior.windowed(steps).window(), prior.input_limit
        free = np.full(steps * actions.low.size, np.inf)
        target = prior.target.reshape(observations.shape)
        low = np.r_[np.tile(np.minimum(observations.low, target).ravel(), steps + 1), -free]
        high = np.r_[np.tile(np.maximum(observations.high, target).ravel(), steps + 1), free]
        self._dtype: Any = np.result_type(observations.dtype, np.float32)
        self.observation_space = gym.spaces.Box(low.astype(self._dtype), high.astype(self._dtype), dtype=self._dtype)
        self._y = self._z = np.zeros(0)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        y, info = self.env.reset(seed=seed, options=options)
        self._z = np.zeros(0) if self.filter is None else self.filter.start
        return self._observe(y), info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        y, reward, terminated, truncated, info = self.env.step(action)
        if self.filter is not None:
            u = np.ravel(action) if self._limit is None else np.clip(np.ravel(action), *self._limit)
            self._z = self.filter.advance(self._z, self._y, u)
        return self._observe(y), reward, terminated, truncated, info

    def _observe(self, y: Array) -> Array:
        self._y = np.array(y, dtype=float).ravel()
        return np.concatenate([self._y, self._z]).astype(self._dtype)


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
