"""Choose how to sample from the environment that a learner was given."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan, VecEnv, VecMonitor, unwrap_vec_normalize

from cclqr_gym import InputError
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import ChanceConstrainedLQREnv, make_spaces
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.problem.prior import PriorKnowledge

from .base import Sampler
from .batched import BatchedSampler
from .stepping import SteppingSampler

# Enough copies that NumPy's overhead is a small part of each step.
COPIES = 512
# Wrappers that change nothing but the time limit, so that the batched simulator can stand in for them.
TRANSPARENT = (Monitor, gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


def make_sampler(env: VecEnv, seed: Any, history: int = 0) -> Sampler:
    """The batched sampler if `env` is this package's own with nothing that alters or watches it, or else steps it."""
    if not isinstance(env.observation_space, gym.spaces.Box):
        raise InputError(f"a linear policy needs Box observations, but found {env.observation_space}")
    if (found := _unaltered(env)) is None:
        return SteppingSampler(env, _prior_knowledge(env).windowed(history), seed)
    copies = env.num_envs * math.ceil(COPIES / env.num_envs)
    batched = BatchedSampler(found.dynamics, copies, env.num_envs, found.time_limit, history, seed)
    return SteppingSampler(env, batched.prior, seed, twin=batched) if found.recorded else batched


def plant_digest(env: VecEnv) -> str:
    """What tells one of this package's plants from another, or nothing for any other environment."""
    dynamics = env.get_attr("dynamics", 0)[0] if env.has_attr("dynamics") else None
    return PriorKnowledge.of(dynamics.problem, dynamics.lam).plant if isinstance(dynamics, Dynamics) else ""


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
    assert isinstance(env.observation_space, gym.spaces.Box) and isinstance(env.action_space, gym.spaces.Box)
    return PriorKnowledge.of_spaces(env.observation_space, env.action_space)


@dataclass(frozen=True)
class _Plant:
    dynamics: Dynamics
    time_limit: int | None
    recorded: bool  # a wrapper keeps a record of the steps, and so has to see them


def _unaltered(env: VecEnv) -> _Plant | None:
    """Our plant, if every copy in `env` is the same one under wrappers that leave its steps as they are."""
    recorded = False
    while type(env) in (VecMonitor, VecCheckNan):
        env, recorded = env.venv, True  # type: ignore[attr-defined]
    if type(env) is ChanceConstrainedLQRVecEnv:
        return _Plant(env.dynamics, env.simulator.time_limit, recorded)
    if type(env) is not DummyVecEnv:
        return None
    tasks = set()
    for each in env.envs:
        limits = []
        while type(each) in TRANSPARENT:
            assert isinstance(each, gym.Wrapper)
            limits += [each._max_episode_steps] if isinstance(each, gym.wrappers.TimeLimit) else []
            each, recorded = each.env, recorded or (isinstance(each, Monitor) and each.results_writer is not None)
        if type(each) is not ChanceConstrainedLQREnv:
            return None
        dynamics, time_limit = each.dynamics, min(limits, default=None)
        tasks.add((PriorKnowledge.of(each.problem, dynamics.lam).task, time_limit))
    return _Plant(dynamics, time_limit, recorded) if len(tasks) == 1 else None
