"""The natively batched environment behind Stable-Baselines3's `VecEnv` interface."""

from collections import deque
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.loading import ProblemSource

from .dynamics import checked_action
from .env import RENDERED_STEPS, AdjustableLam, ChanceConstrainedLQREnv, make_dynamics, make_spaces, start_state
from .runaways import Runaways
from .simulator import Simulator


class OneObjectVecEnv(VecEnv):
    """A `VecEnv` whose copies have no objects of their own."""

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """The copies share their attributes, so this sets all of them."""
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """The copies are one object, so the method is called once."""
        result = getattr(self, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class ChanceConstrainedLQRVecEnv(AdjustableLam, OneObjectVecEnv):
    """`num_envs` copies of `ChanceConstrainedLQR-v0` in one array. A copy resets on the step that ends it.

    `max_episode_steps=None` sets no time limit. The other arguments are the single environment's.
    """

    metadata = ChanceConstrainedLQREnv.metadata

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
        self._set_up(Simulator(dynamics, num_envs, max_episode_steps), make_spaces(dynamics), render_mode)

    def _set_up(self, simulator: Simulator, spaces: tuple[Box, Box], render_mode: str | None) -> None:
        self.simulator, self.dynamics, self.problem = simulator, simulator.dynamics, simulator.dynamics.problem
        self.render_mode, self.runaways = render_mode, Runaways(self.dynamics)
        self._history: deque[Array] = deque(maxlen=RENDERED_STEPS)
        super().__init__(simulator.copies, *spaces)

    def reset(self) -> Array:
        # One stream serves every copy, so runs with adjacent seeds share nothing.
        if self._seeds[0] is not None:
            self.simulator.rng = generator(self._seeds[0])
        self.simulator.reset()
        for copy, options in enumerate(self._options):
            if options and (state := start_state(options)) is not None:
                self.simulator.place(copy, state)
        self._reset_seeds()
        self._reset_options()
        self._history.clear()
        self._remember(np.tile(self.problem.operating_input[:, None], self.num_envs))
        return self.simulator.observations()

    def step_async(self, actions: Array) -> None:
        self._actions = checked_action(actions, (self.num_envs, self.problem.m))

    def step_wait(self) -> VecEnvStepReturn:
        step = self.simulator.step(self._actions.T)
        self.runaways.note(step.final_states, self.simulator.bound)
        step = step.observed(self.dynamics.plant.observe)
        self._remember(step.actions[:, 0])
        return self.simulator.observations(), step.rewards[0], step.done[0], step.infos(0)

    def get_images(self) -> list[Array | None]:
        from .rendering import frame

        return [frame(self.problem, history) for history in np.stack(self._history, axis=1)]

    def set_lam(self, lam: Any) -> None:
        super().set_lam(lam)
        self.simulator.dynamics = self.dynamics

    def _remember(self, inputs: Array) -> None:
        if self.render_mode:
            self._history.append(np.vstack([self.simulator.x, inputs]).T)
