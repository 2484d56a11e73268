"""Choose how to sample from the environment that a learner was given."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecMonitor,
    VecNormalize,
    unwrap_vec_normalize,
)

from cclqr_gym import InputError
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import AdjustableLam, ChanceConstrainedLQREnv, make_spaces
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.batched import BatchedSampler
from cclqr_gym.sampling.pooled import PooledSampler
from cclqr_gym.sampling.stated import StatedTask
from cclqr_gym.sampling.stepping import SteppingSampler
from cclqr_gym.simulators.objective import TaskObjective
from cclqr_gym.simulators.vec_env import SimulatorVecEnv
from cclqr_gym.simulators.wrapper import TaskReward

from .adjustments import outer_normaliser

# Enough copies that NumPy's overhead is a small part of each step.
COPIES = 512
# Wrappers that change nothing but the time limit, so that the batched simulator can stand in for them.
TRANSPARENT = (Monitor, gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


def make_sampler(env: VecEnv, seed: Any, history: int = 0, least_copies: int = COPIES) -> Sampler:
    """The batched sampler if `env` is this package's own with nothing that alters or watches it, or else steps it."""
    if not isinstance(env.observation_space, gym.spaces.Box):
        raise InputError(f"a linear policy needs Box observations, but found {env.observation_space}")
    for advice in env.get_attr("runaways") if env.has_attr("runaways") else ():
        advice.is_muted = True  # these learners try unstable gains on purpose, and need no task
    if type(env) is SimulatorVecEnv:
        prior = env.objective.prior().windowed(history)
        return PooledSampler(env.pool, prior, prior.window(), seed)
    if (found := _unaltered(env)) is None:
        prior, stated = _prior_knowledge(env)
        return SteppingSampler(env, outer_normaliser(env), prior.windowed(history), seed, stated)
    copies = env.num_envs * math.ceil(least_copies / env.num_envs)
    batched = BatchedSampler(found.source, copies, found.time_limit, history, seed)
    return (
        SteppingSampler(env, outer_normaliser(env), batched.prior, seed, batched.stated, batched)
        if found.is_watched
        else batched
    )


def monitors_of(env: VecEnv) -> list[list[Monitor | VecMonitor]]:
    """For each copy, the monitors that the batched sampler goes around. It is empty if there are none."""
    found = _unaltered(env)
    return found.monitors if found is not None and any(found.monitors) else []


def plant_digest(env: VecEnv) -> str:
    """What tells one of this package's plants from another, or nothing for any other environment."""
    dynamics = env.get_attr("dynamics", 0)[0] if env.has_attr("dynamics") else None
    return PriorKnowledge.of(dynamics.problem, dynamics.lam).plant if isinstance(dynamics, Dynamics) else ""


def task_digest(env: VecEnv, with_penalty: bool) -> str:
    """What tells one of this package's rewards from another. It asks no other process, which may have ended."""
    if (found := _unaltered(env)) is None:
        return ""
    dynamics = found.source.dynamics
    return PriorKnowledge.of(dynamics.problem, dynamics.lam * with_penalty).task


def _prior_knowledge(env: VecEnv) -> tuple[PriorKnowledge, StatedTask | None]:
    """The settings of our task or problem inside, in its own coordinates. Otherwise only the spaces are known."""
    converted = any(any(env.env_is_wrapped(kind)) for kind in (gym.ObservationWrapper, gym.ActionWrapper))
    spaces = env.observation_space, env.action_space
    if has_task := any(env.env_is_wrapped(TaskReward)):  # what is inside that is part of the simulator
        converted = isinstance(env.unwrapped, DummyVecEnv) and _is_converted(env.unwrapped.envs[0])
    if outer_normaliser(env) is None and getattr(unwrap_vec_normalize(env), "norm_obs", False):
        converted = True
        warnings.warn(
            "a wrapper around VecNormalize makes the learner see a plant that keeps changing; leave VecNormalize out",
            stacklevel=2,
        )
    name = "objective" if has_task else "dynamics"
    inner = env.get_attr(name, 0)[0] if not converted and env.has_attr(name) else None
    if isinstance(inner, TaskObjective) and spaces == inner.spaces():
        return inner.prior(), StatedTask.of(inner.outline, inner.lam)
    if isinstance(inner, Dynamics) and spaces == make_spaces(inner):
        return PriorKnowledge.of(inner.problem, inner.lam), StatedTask.of(inner.problem, inner.lam)
    assert isinstance(env.observation_space, gym.spaces.Box) and isinstance(env.action_space, gym.spaces.Box)
    return PriorKnowledge.of_spaces(env.observation_space, env.action_space), None


def _is_converted(env: gym.Env[Any, Any]) -> bool:
    """Whether a wrapper around `TaskReward` changes the observations or the actions."""
    while isinstance(env, gym.Wrapper) and not isinstance(env, TaskReward | gym.ObservationWrapper | gym.ActionWrapper):
        env = env.env
    return not isinstance(env, TaskReward)


@dataclass(frozen=True)
class _Plant:
    source: AdjustableLam
    time_limit: int | None
    monitors: list[list[Monitor | VecMonitor]]
    is_watched: bool  # a wrapper has to see every step


def _unaltered(env: VecEnv) -> _Plant | None:
    """Our plant, if every copy in `env` is the same one under wrappers that leave its steps as they are."""
    shared: list[Monitor | VecMonitor] = []
    normaliser, is_watched = outer_normaliser(env), False
    while type(env) in (VecMonitor, VecCheckNan) or env is normaliser:
        assert isinstance(env, VecMonitor | VecCheckNan | VecNormalize)
        shared += [env] if isinstance(env, VecMonitor) else []
        env, is_watched = env.venv, is_watched or not isinstance(env, VecMonitor) or bool(env.info_keywords)
    if type(env) is ChanceConstrainedLQRVecEnv:
        return _Plant(env, env.simulator.time_limit, [shared] * env.num_envs, is_watched)
    if type(env) is not DummyVecEnv:
        return None
    tasks, monitors = set(), []
    for each in env.envs:
        limits, own = [], []
        while type(each) in TRANSPARENT:
            assert isinstance(each, gym.Wrapper)
            limits += [each._max_episode_steps] if isinstance(each, gym.wrappers.TimeLimit) else []
            own += [each] if isinstance(each, Monitor) else []
            each = each.env
        if type(each) is not ChanceConstrainedLQREnv:
            return None
        source, time_limit = each, min(limits, default=None)
        tasks.add((PriorKnowledge.of(each.problem, each.lam).task, time_limit))
        monitors.append([*shared, *own])
        is_watched |= any(monitor.info_keywords or monitor.reset_keywords for monitor in own)
    return _Plant(source, time_limit, monitors, is_watched) if len(tasks) == 1 else None
