"""Whether an agent fits an environment. A wrapper that is left out would otherwise give a wrong figure, silently."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecNormalize

from cclqr_gym.core.errors import InputError
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import make_spaces
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .replicas import Blueprint, Unseen, action_space, layers, observation_space

AS_TRAINED = "Give evaluate_agent the environment that the agent was trained on, with all its wrappers"
INSTEAD = "Use cclqr_gym.benchmark.evaluate_agent(model, env), with the environment that it was trained on"
LEAST_SEEN = 50  # observations: a normaliser with fewer has only been reset
SAME_SCALING = 0.3  # standard deviations
TRIAL_STEPS = 4  # enough for a delay or a filter in a wrapper to show


class OtherEnvironment(InputError):
    """The agent was trained on another environment, or behind other wrappers."""


def require_match(agent: Any, env: Any) -> tuple[str, ...]:
    """Refuse other spaces than the agent's own, and a normalisation that is not its own. Warnings are returned."""
    for name, space in (("observation", observation_space(env)), ("action", action_space(env))):
        if (own := getattr(agent, f"{name}_space", space)) != space:
            raise OtherEnvironment(f"the agent's {name} space is {own}, but the environment's {space}. {AS_TRAINED}")
    theirs = [layer for layer in layers(env) if isinstance(layer, VecNormalize)]
    if was_normalised(agent) and not theirs:
        raise OtherEnvironment(f"the agent was trained behind VecNormalize, which the environment lacks. {AS_TRAINED}")
    if theirs and (own := getattr(agent, "_vec_normalize_env", None)) is not None and not _agree(own, theirs[0]):
        raise OtherEnvironment(f"the environment's VecNormalize has other statistics than the model's. {AS_TRAINED}")
    for layer in layers(env):
        seen = getattr(vars(layer).get("obs_rms"), "count", np.inf) if getattr(layer, "norm_obs", True) else np.inf
        if seen < min(steps := getattr(agent, "num_timesteps", np.inf), LEAST_SEEN):
            reason = f"the environment's {type(layer).__name__} is new, and has next to no statistics"
            if np.isfinite(steps):
                raise OtherEnvironment(f"{reason}. {AS_TRAINED}")
            return (f"{reason}, so it may not be the one that the agent was trained behind",)
    return ()


def _agree(one: VecNormalize, other: VecNormalize) -> bool:
    """Whether both scale the observations nearly alike, as one does at two late moments of a run."""
    if (
        not (one.norm_obs and other.norm_obs)
        or isinstance(a := one.obs_rms, dict)
        or isinstance(b := other.obs_rms, dict)
    ):
        return one.norm_obs == other.norm_obs
    std, theirs = np.sqrt(a.var + one.epsilon), np.sqrt(b.var + other.epsilon)
    return bool((np.abs(a.mean - b.mean) + np.abs(std - theirs) <= SAME_SCALING * std).all())


def was_normalised(agent: Any) -> bool:
    """Whether an SB3 model may have seen observations that `VecNormalize` had changed."""
    if (normaliser := getattr(agent, "_vec_normalize_env", None)) is not None:
        return bool(normaliser.norm_obs)
    if hasattr(agent, "controller"):
        return getattr(getattr(agent, "_state", None), "normalisation", None) is not None
    seen, original = getattr(agent, "_last_obs", None), getattr(agent, "_last_original_obs", None)
    if hasattr(agent, "buffer_size"):  # an off-policy model keeps an `original` in any case, so only its type can tell
        return isinstance(seen, np.ndarray) and isinstance(original, np.ndarray) and seen.dtype != original.dtype
    return original is not None


def in_plant_units(agent: Any, blueprint: Blueprint) -> Any:
    """The policy to run on the bare plant, if the agent is one that was designed for that. Otherwise None."""
    if not isinstance(agent, Controller):
        return getattr(agent, "on_plant", None)
    problem, unnamed = blueprint.dynamics.problem, Controller(agent.K, filter=agent.filter)
    names = agent.states, agent.inputs
    if names == (problem.outputs, problem.inputs) != (unnamed.states, unnamed.inputs) or is_plain(blueprint):
        return agent
    raise InputError(
        "nothing tells whether this Controller is in the plant's units or the environment's. For the former give "
        "ChanceConstrainedLQR-v0 without wrappers, and for the latter its model, or a function that calls its predict"
    )


def is_plain(blueprint: Blueprint) -> bool:
    """Whether a trial shows the observations to be the plant's outputs, and the actions its inputs."""
    (replica,), dynamics = blueprint.replicas(1, np.random.SeedSequence(0)), blueprint.dynamics
    low, high = dynamics.action_bounds()
    if (
        blueprint.task is not None
        or not isinstance(replica.action_space, Box)
        or replica.action_space.shape != low.shape
    ):
        return False
    for u in np.random.default_rng(0).uniform(low, high, (TRIAL_STEPS, len(low))):
        replica.step([u] * blueprint.copies)
        x, applied = np.split(replica.tallies[0].z, [dynamics.n])
        seen, y = np.asarray(replica.observations[0]), dynamics.plant.observe(x)
        if seen.shape != y.shape or not (np.allclose(seen, y, atol=0) and np.allclose(applied, u, atol=0)):
            return False
    return True


def wrappers_of(model: Any, problem: Problem) -> Blueprint | None:
    """A model's own wrappers around this problem's plant, or None if it needs none. It refuses to guess."""
    env, is_linear = getattr(model, "env", None), hasattr(model, "controller")
    if is_linear and isinstance(env, VecNormalize):  # its controller is in the units inside that
        env = env.venv
    if env is not None and env.has_attr("dynamics"):
        try:
            own = Blueprint(env)
        except Unseen as error:
            raise InputError(f"{error}. {INSTEAD}") from None
        trained_on = own.dynamics.problem
        if (len(trained_on.outputs), trained_on.m) != (len(problem.outputs), problem.m):
            raise InputError(f"the model was trained on {trained_on.name}, whose sizes are not {problem.name}'s")
        return None if is_plain(own) else Blueprint(env, problem)
    observations, actions = make_spaces(Dynamics(problem, 0.0))
    if is_linear:  # it may come from a simulator, whose spaces are its own. Actions within ±1 are a wrapper's mark
        differs = env is None and model.action_space != actions and model.action_space == Box(-1, 1, actions.shape)
    elif env is not None:  # someone else's plant, which has to be read and driven as this one is
        differs = model.observation_space.shape != observations.shape or was_normalised(model)
    else:
        differs = (model.observation_space, model.action_space) != (observations, actions) or was_normalised(model)
    if differs:
        raise InputError(f"the model was not trained on {problem.name}'s own outputs and inputs. {INSTEAD}")
    return None
