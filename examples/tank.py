"""A cone-shaped tank whose level is held by a pump that lags and saturates, against a gusty draw.

cclqr train --simulator examples/tank.py:Tank --problem examples/tank_task.toml --affine
"""

import math

import gymnasium as gym
import numpy as np

DT = 5.0  # s
DRAW = 6.0  # the deviation of the flow that others take or return, in l/s


def advance(level: float, flow: float, command: float, draw: float) -> tuple[float, float]:
    """The level in metres and the pump's flow in l/s, one step on."""
    flow += 0.4 * (20 + 6 * math.tanh((command - 20) / 6) - flow)  # it gives 14 to 26 l/s, whatever is asked
    area = 0.1 + 0.3 * level**2
    return max(level + DT * (flow - 20 * math.sqrt(level) - draw) / 1000 / area, 0.0), flow


class Tank(gym.Env):
    """The observation is [level, flow], and the action the flow that is asked of the pump."""

    observation_space = gym.spaces.Box(0.0, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(0.0, 40.0, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 1.0, 20.0
        return np.array(self.state), {}

    def step(self, action):
        self.state = advance(*self.state, float(action[0]), DRAW * self.np_random.standard_normal())
        return np.array(self.state), 0.0, False, False, {}
