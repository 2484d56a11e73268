"""The natively batched Gymnasium vector environment, which `gym.make_vec` makes."""

from collections import deque
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.loading import ProblemSource

from .dynamics import checked_action
from .env import RENDER_MODES, RENDERED_STEPS, AdjustableLam, make_dynamics, make_spaces, start_state
from .simulator import Simulator


class ChanceConstrainedLQRVectorEnv(AdjustableLam, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `ChanceConstrainedLQR-v0` in one array. A copy resets on the step after its end."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 20, "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        problem: ProblemSource = "uav",
        lam: Any = 10.0,
        delta: Any = None,
        render_mode: str | None = None,
    ) -> None:
        dynamics = make_dynamics(problem, lam, delta, render_mode)
        self.dynamics = dynamics
        self.simulator = Simulator(dynamics, num_envs, max_episode_steps)
        self.problem, self.num_envs, self.render_mode = dynamics.problem, self.simulator.copies, render_mode
        self.single_observation_space, self.single_action_space = make_spaces(dynamics)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._history: deque[Array] = deque(maxlen=RENDERED_STEPS)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.simulator.rng = self.np_random
        self.simulator.reset(start_state(options))
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._history.clear()
        self._remember(self.simulator.x.T, np.tile(self.problem.operating_input, (self.num_envs, 1)))
        return self.simulator.observations(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        step = self.simulator.step(checked_action(actions, (self.num_envs, self.problem.m)).T)
        assert step.violations is not None and step.quadratic_costs is not None
        states, live = step.after().T.copy(), ~self._ended
        if self._ended.any():
            self.simulator.restart(self._ended)
            states[self._ended] = self.simulator.x.T[self._ended]
        self._ended = step.done[0] & live
        violations = step.violations[:, 0].T * live[:, None]
        info = {
            "cost": violations.sum(axis=1),
            "violations": violations,
            "quadratic_cost": step.quadratic_costs[0] * live,
            "diverged": step.diverged[0] & live,
        }
        masks = {f"_{key}": live.copy() for key in info}
        observations = self.dynamics.plant.observe(states.T).T
        self._remember(states, step.actions[:, 0].T)
        return observations, step.rewards[0] * live, step.terminated[0], self._ended.copy(), info | masks

    def render(self) -> tuple[Any, ...] | None:
        """An RGB array for each copy."""
        if self.render_mode is None:
            return None
        from .rendering import frame

        return tuple(frame(self.problem, history) for history in np.stack(self._history, axis=1))

    def set_lam(self, lam: Any) -> None:
        super().set_lam(lam)
        self.simulator.dynamics = self.dynamics

    def _remember(self, states: Array, inputs: Array) -> None:
        if self.render_mode:
            self._history.append(np.hstack([states, inputs]))
