"""A pool of simulators behind Stable-Baselines3's `VecEnv` interface."""

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.vec_env import OneObjectVecEnv

from .objective import HasObjective
from .pool import SimulatorPool


class SimulatorVecEnv(HasObjective, OneObjectVecEnv):
    """The copies of a pool, as `TaskReward` would wrap each. Whoever made the pool closes it."""

    render_mode = None

    def __init__(self, pool: SimulatorPool) -> None:
        self.pool, self.objective = pool, pool.objective
        super().__init__(pool.copies, *pool.objective.spaces())

    def reset(self) -> Array:
        if self._seeds[0] is not None:
            self.pool.seed(self._seeds[0])
        self._reset_seeds()
        self.pool.reset()
        return self.pool.known.copy()

    def step_async(self, actions: Array) -> None:
        self._actions = np.asarray(actions, dtype=float)

    def step_wait(self) -> VecEnvStepReturn:
        outline = self.objective.outline
        step = self.pool.run(np.zeros((outline.m, outline.n)), self._actions.T[:, None], outline.input_limit)
        return self.pool.known.copy(), step.rewards[0], step.done[0], step.infos(0)
