"""The Gymnasium environment `ChanceConstrainedLQR-v0`."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from . import validation as check
from .dynamics import Dynamics, checked_action
from .problem_files import ProblemSource, load_problem
from .validation import Array

RENDER_MODES = ["rgb_array"]
HISTORY = 200
NOISE_BLOCK = 256


def make_dynamics(problem: ProblemSource, lam: Any, delta: Any, render_mode: str | None) -> Dynamics:
    """Check the arguments that the single and the batched environments share."""
    if render_mode is not None:
        check.choice("render_mode", render_mode, RENDER_MODES)
    return Dynamics(load_problem(problem).with_delta(delta), lam)


def make_spaces(dynamics: Dynamics) -> tuple[spaces.Box, spaces.Box]:
    """The observation space and the action space of one copy of the plant."""
    low, high = dynamics.action_bounds().astype(np.float32)
    return spaces.Box(-np.inf, np.inf, (dynamics.n,), np.float64), spaces.Box(low, high)


def start_state(options: dict[str, Any] | None) -> Any:
    """The state that `reset`'s options ask for, or None."""
    return check.table("the reset options", options or {}, (), ["state"]).get("state")


class ChanceConstrainedLQREnv(gym.Env[Array, Array]):
    """A noisy linear plant whose reward is its quadratic cost, with a fine for each crossing of a limit.

    ## Spaces
    The observation is the state x and the action is the input u, both in the problem's units. Actions are
    clipped to the problem's `input_limit`. With none, the action space is only a guide and nothing is clipped.

    ## Reward
    -(x'Qx + u'Ru) - Σ lam (1{the next state violates the constraint} - delta).

    ## Info
    `cost` (the number of violated constraints), `violations` (an indicator for each),
    `quadratic_cost` and `diverged`.

    ## Start
    The target plus one draw of the noise, or `reset(options={"state": x0})`.

    ## Episode end
    Never terminated, since with negative rewards that would be a prize. Truncated after 1,000 steps
    (`max_episode_steps`), or when the state is a million times its ordinary size (`info["diverged"]`).

    ## Arguments
    `problem` is a built-in name, a path or a `Problem`. `lam` and `delta` are one number, or one for each
    constraint. `delta` defaults to the problem's own.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 20}

    def __init__(
        self,
        problem: ProblemSource = "uav",
        lam: Any = 10.0,
        delta: Any = None,
        render_mode: str | None = None,
    ) -> None:
        self.dynamics = make_dynamics(problem, lam, delta, render_mode)
        self.problem = self.dynamics.problem
        self.observation_space, self.action_space = make_spaces(self.dynamics)
        self.render_mode = render_mode
        self._z = np.zeros(self.problem.n + self.problem.m)
        self._history: deque[Array] = deque(maxlen=HISTORY)
        self._noise: list[Array] = []
        self._bound = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        n, state = self.problem.n, start_state(options)
        x = self.dynamics.starts(self.np_random, 1)[:, 0] if state is None else check.vector("state", state, n)
        self._z[:n], self._z[n:] = x, self.problem.operating_input
        self._bound = self.dynamics.divergence_bound(x)
        self._noise = []
        self._history.clear()
        self._history.append(self._z.copy())
        return x, {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._bound:
            raise gym.error.ResetNeeded("call reset before step")
        dynamics, z, n = self.dynamics, self._z, self.dynamics.n
        u = z[n:]
        u[:] = checked_action(action, u.shape)
        dynamics.saturate(u)
        if not self._noise:
            self._noise = list(dynamics.disturbances(self.np_random, NOISE_BLOCK).T.copy())
        cost = float(dynamics.quadratic_cost(z))
        z[:n] = x = dynamics.advance(z, self._noise.pop())
        violations = dynamics.violations(x, u)
        diverged = not math.hypot(*x.tolist()) < self._bound
        if self.render_mode:
            self._history.append(z.copy())
        info = {
            "cost": sum(violations.tolist()),
            "violations": violations,
            "quadratic_cost": cost,
            "diverged": diverged,
        }
        return x, float(dynamics.reward(cost, violations)), False, diverged, info

    def render(self) -> Any:
        """The recent trajectory against the limits, as an RGB array."""
        if self.render_mode is None:
            gym.logger.warn('there is nothing to render: make the environment with render_mode="rgb_array"')
            return None
        from .plots import frame

        return frame(self.problem, np.array(self._history))
