"""Choose how to sample from the environment that a learner was given."""

import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from cclqr_gym import InputError
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import ChanceConstrainedLQREnv, make_spaces
from cclqr_gym.envs.simulator import Simulator
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.problem.prior import PriorKnowledge

from .base import Sampler
from .batched import BatchedSampler
from .stepping import SteppingSampler

# Enough copies that NumPy's overhead is a small part of each step.
COPIES = 512
# Wrappers that change nothing but the time limit, so that the batched simulator can stand in for them.
TRANSPARENT = (Monitor, gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


def make_sampler(env: VecEnv, seed: Any) -> Sampler:
    """The batched sampler if `env` is this package's own with nothing that alters it, and else the stepping one."""
    if not isinstance(env.observation_space, gym.spaces.Box):
        raise InputError(f"a linear policy needs Box observations, but found {env.observation_space}")
    copies = env.num_envs * math.ceil(COPIES / env.num_envs)
    if type(env) is ChanceConstrainedLQRVecEnv:
        return BatchedSampler(Simulator(env.simulator.dynamics, copies, env.simulator.time_limit, seed), env.num_envs)
    plants: list[Any] = [_unaltered(each) for each in env.envs] if type(env) is DummyVecEnv else [None]
    if all(plant is not None and plant[:2] == plants[0][:2] for plant in plants):
        _, time_limit, dynamics = plants[0]
        return BatchedSampler(Simulator(dynamics, copies, time_limit, seed), env.num_envs)
    return SteppingSampler(env, _prior_knowledge(env), seed)


def _prior_knowledge(env: VecEnv) -> PriorKnowledge:
    """The problem's settings if ours is inside, in its own coordinates. Otherwise only the action space is known."""
    converted = any(any(env.env_is_wrapped(kind)) for kind in (gym.ObservationWrapper, gym.ActionWrapper))
    if getattr(unwrap_vec_normalize(env), "norm_obs", False):
        converted = True
        warnings.warn(
            "under VecNormalize, the controller acts on normalised observations; NPG needs none", stacklevel=2
        )
    if not converted and env.has_attr("dynamics") and isinstance(dynamics := env.get_attr("dynamics", 0)[0], Dynamics):
        prior = PriorKnowledge.of(dynamics.problem, dynamics.lam)
        if (env.observation_space, env.action_space) == make_spaces(dynamics):
            return prior
    assert isinstance(env.action_space, gym.spaces.Box)
    bounds = np.array([env.action_space.low.ravel(), env.action_space.high.ravel()], dtype=float)
    return PriorKnowledge(np.zeros(gym.spaces.flatdim(env.observation_space)), np.clip(0.0, *bounds), bounds)


def _unaltered(env: Any) -> Any:
    """The task, time limit and dynamics of our environment under transparent wrappers, and else None."""
    limits = []
    while type(env) in TRANSPARENT and getattr(env, "results_writer", None) is None:
        limits += [env._max_episode_steps] if isinstance(env, gym.wrappers.TimeLimit) else []
        env = env.env
    if type(env) is not ChanceConstrainedLQREnv:
        return None
    return PriorKnowledge.of(env.problem, env.dynamics.lam).task, min(limits, default=None), env.dynamics
