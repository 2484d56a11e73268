"""The Gymnasium environment `ChanceConstrainedLQR-v0`."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from cclqr_gym.core import validation as check
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.loading import ProblemSource, load_problem
from cclqr_gym.problem.filter import Filter

from .dynamics import Dynamics
from .runaways import Runaways
from .stepper import Stepper

RENDER_MODES = ["rgb_array"]
RENDERED_STEPS = 200  # steps in a rendered frame, which can then still be told apart


def make_dynamics(
    problem: ProblemSource, lam: Any, delta: Any, render_mode: str | None, memory: Filter | None = None
) -> Dynamics:
    """Check the arguments that the single and the batched environments share."""
    if render_mode is not None:
        check.choice("render_mode", render_mode, RENDER_MODES)
    return Dynamics(load_problem(problem).with_delta(delta), lam, memory)


def make_spaces(dynamics: Dynamics) -> tuple[spaces.Box, spaces.Box]:
    """The observation space and the action space of one copy of the plant."""
    low, high = dynamics.action_bounds().astype(np.float32)
    return spaces.Box(-np.inf, np.inf, (len(dynamics.problem.outputs),), np.float64), spaces.Box(low, high)


def start_state(options: dict[str, Any] | None) -> Any:
    """The state that `reset`'s options ask for, or None."""
    return check.table("the reset options", options or {}, (), ["state"]).get("state")


class AdjustableLam:
    """Lets the multiplier of a running environment be read and set."""

    dynamics: Dynamics

    @property
    def lam(self) -> Array:
        """Each constraint's multiplier. A new value holds from the next step on."""
        return self.dynamics.lam.copy()

    @lam.setter
    def lam(self, lam: Any) -> None:
        self.set_lam(lam)

    def set_lam(self, lam: Any) -> None:
        """Set `lam`. Unlike an attribute, a method reaches the environment through any wrappers."""
        self.dynamics = self.dynamics.with_lam(lam)


class ChanceConstrainedLQREnv(AdjustableLam, gym.Env[Array, Array]):
    """A noisy linear plant whose reward is its quadratic cost, with a penalty for each crossing of a limit.

    ## Spaces
    The observation is the measurement y, which is the state x unless the problem has sensors. The action is the
    input u. Both are in the problem's units. Actions are clipped to the problem's `input_limit`. With none, the
    action space is only a guide and nothing is clipped.

    ## Reward
    -(x'Qx + u'Ru) - Σ lam (1{the next state violates the constraint} - delta), of the true state.
    Any cross and rate weights are part of the cost.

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
        dynamics = make_dynamics(problem, lam, delta, render_mode)
        self._set_up(dynamics, make_spaces(dynamics), render_mode)

    def _set_up(self, dynamics: Dynamics, spaces: tuple[spaces.Box, spaces.Box], render_mode: str | None) -> None:
        self.dynamics, self.problem, self.render_mode = dynamics, dynamics.problem, render_mode
        self.observation_space, self.action_space = spaces
        self.runaways = Runaways(dynamics)
        self._stepper = Stepper(dynamics)
        self._history: deque[Array] = deque(maxlen=RENDERED_STEPS)
        self._bound = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        n, state = self.dynamics.n, start_state(options)
        if self._bound:
            self.runaways.note(self._stepper.z[:n, None], self._bound)
        given = None if state is None else check.vector("state", state, self.problem.n)[:, None]
        x = self.dynamics.starts(self.np_random, 1, given)[:, 0]
        self._stepper.z[:n], self._stepper.z[n:] = x, self.problem.operating_input
        self._bound = self.dynamics.divergence_bound(x)
        self._history.clear()
        self._history.append(self._stepper.z.copy())
        return self.dynamics.plant.observe(x), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._bound:
            raise gym.error.ResetNeeded("call reset before step")
        result = self._stepper.step(action, self.np_random, self._bound)
        if self.render_mode:
            self._history.append(self._stepper.z.copy())
        return result

    def set_lam(self, lam: Any) -> None:
        super().set_lam(lam)
        self._stepper.use(self.dynamics)

    def render(self) -> Any:
        """The recent trajectory against the limits, as an RGB array."""
        if self.render_mode is None:
            gym.logger.warn('there is nothing to render: make the environment with render_mode="rgb_array"')
            return None
        from .rendering import frame

        return frame(self.problem, np.array(self._history))
