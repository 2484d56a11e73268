"""A batched task behind Stable-Baselines3's `VecEnv` interface."""

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Simulator
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv

from .envs import TaskVectorEnv


class TaskVecEnv(ChanceConstrainedLQRVecEnv):
    """As many copies of the same task as a Gymnasium vector environment has."""

    def __init__(self, env: TaskVectorEnv) -> None:
        self.task = env.task
        self._set_up(Simulator(env.dynamics, env.num_envs, env.simulator.time_limit), env.task.spaces(), None)
        self.runaways.is_muted = True

    def reset(self) -> Array:
        return self.task.observation(super().reset())

    def step_async(self, actions: Array) -> None:
        super().step_async(actions)
        self._actions = self.task.input(self.simulator.observations(), self._actions)

    def step_wait(self) -> VecEnvStepReturn:
        known, rewards, done, infos = super().step_wait()
        for copy in np.flatnonzero(done):
            infos[copy]["terminal_observation"] = self.task.observation(infos[copy]["terminal_observation"])
        return self.task.observation(np.asarray(known)), self.task.reward(rewards), done, infos
