"""Copies of a user's environment, wrappers and all, around plants that keep their own account.

The figures come from inside the plant, so no wrapper can bend them, and the user's environment is never stepped.
"""

import inspect
import io
import math
import pickle
import re
from array import array
from collections.abc import Iterator
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import ChanceConstrainedLQREnv
from cclqr_gym.envs.stepper import Stepper
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.envs.vector_env import ChanceConstrainedLQRVectorEnv
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.prior import PriorKnowledge

from .envs import TaskEnv, TaskVectorEnv
from .vec_env import TaskVecEnv

SINGLE = (ChanceConstrainedLQREnv, TaskEnv)
BATCHED = (ChanceConstrainedLQRVecEnv, TaskVecEnv, ChanceConstrainedLQRVectorEnv, TaskVectorEnv)
# These only watch, or end episodes, and a copy leaves them out.
_WATCHING = "TimeLimit OrderEnforcing PassiveEnvChecker Autoreset RecordEpisodeStatistics RecordVideo HumanRendering"
LEFT_OUT = (
    *(getattr(gym.wrappers, name) for name in [*_WATCHING.split(), "RenderCollection"]),
    *(gym.wrappers.vector.RecordEpisodeStatistics, Monitor, VecMonitor, VecVideoRecorder),
)
CLOCKS = ("TimeAwareObservation", "TimeFeatureWrapper")


class Unseen(InputError):
    """An environment whose plant cannot be reached through its wrappers."""


class Tally(Stepper):
    """A plant's step, with noise of its own. It keeps each step's cost and indicators."""

    def __init__(self, dynamics: Dynamics, seed: np.random.SeedSequence) -> None:
        super().__init__(dynamics)
        self.seed, self._rng, self._values = seed, generator(seed), array("d")
        self.steps, self.diverged, self.left_at = 0, False, b""

    def step(self, action: Any, rng: np.random.Generator, bound: float) -> Any:
        if self.left_at and self.left_at != self.z.tobytes():
            raise Unseen("a wrapper resets the plant or moves its state, so it has no long run. Leave that wrapper out")
        result = super().step(action, self._rng, bound)
        self._values.append(result[4]["quadratic_cost"])
        self._values.frombytes(result[4]["violations"].tobytes())
        self.steps, self.diverged, self.left_at = self.steps + 1, self.diverged or result[3], self.z.tobytes()
        return result

    def _draw_noise(self, rng: np.random.Generator) -> None:
        super()._draw_noise(rng)
        self.noise.reverse()  # it is used from its end, and a `Simulator` on the same stream begins at the start

    def take(self, steps: int) -> Array:
        """The oldest steps that have not been taken yet, as rows of the cost and the indicators."""
        size = steps * (1 + len(self.dynamics.lam))
        values, self._values, self.steps = self._values[:size], self._values[size:], self.steps - steps
        return np.reshape(values, (steps, -1))


class Replica:
    """One copy of the whole environment, with a `Tally` for each plant in it. Its episodes never end."""

    def __init__(self, env: Any, tallies: list[Tally], seed: int) -> None:
        self._env, self.tallies, self._is_single = env, tallies, isinstance(env, gym.Env)
        self.action_space = action_space(env)
        if isinstance(env, VecEnv):
            env.seed(seed)
        self.observations = self._rows(env.reset() if isinstance(env, VecEnv) else env.reset(seed=seed)[0])
        for tally in tallies:
            tally.left_at = b""  # a wrapper's reset may take steps, and start again

    def step(self, actions: Any) -> None:
        """Apply an action to each plant, and bring `observations` up to date."""
        actions = np.asarray(actions)
        if (shape := self.action_space.shape) not in (None, actions.shape[1:]):
            if actions.size != len(self.tallies) * np.prod(shape):
                raise InputError(f"an action must have shape {shape}, but the agent's has {actions.shape[1:]}")
            actions = actions.reshape(-1, *shape)
        try:
            self.observations = self._rows(self._env.step(actions[0] if self._is_single else actions)[0])
        except InputError:
            raise
        except Exception as error:
            raise Unseen(f"a wrapper fails in a copy that has no time limit and no monitor: {error!r}") from error

    def _rows(self, observation: Any) -> list[Any]:
        if self._is_single:
            return [observation]
        if isinstance(observation, dict):
            return [dict(zip(observation, row, strict=True)) for row in zip(*observation.values(), strict=True)]
        return list(observation)


class Blueprint:
    """A user's environment as it is now, from which replicas are made. Running normalisations are frozen.

    `problem` takes the place of the environment's own, behind the same wrappers.
    """

    def __init__(self, env: Any, problem: Problem | None = None) -> None:
        file = io.BytesIO()
        plants = [plant for layer in layers(env) if (plant := _plant(layer)) is not None]
        if len({PriorKnowledge.of(plant.problem, plant.lam).task for plant in plants}) > 1:
            raise Unseen("the environment's copies differ in their problem or their lam. Give one of them")
        self.plant, self.copies = plants[0], getattr(env, "num_envs", 1)
        self.task, self.dynamics = getattr(self.plant, "task", None), self.plant.dynamics
        if problem is not None:
            self.dynamics = Dynamics(problem, 0.0, self.task and self.task.filter)
        try:
            _Copier(file).dump(env)
        except Exception as error:
            raise Unseen(f"{_uncopyable(env)} cannot be copied ({error}). Leave it out, if it only watches") from None
        self._content = file.getvalue()

    def replicas(self, least_copies: int, seed: np.random.SeedSequence) -> list[Replica]:
        """Enough of them for that many plants. The noise of the nth plant depends on the seed alone."""
        for_plants, for_wrappers = seed.spawn(2)
        return [self._replica(for_plants, for_wrappers) for _ in range(math.ceil(least_copies / self.copies))]

    def _replica(self, for_plants: np.random.SeedSequence, for_wrappers: np.random.SeedSequence) -> Replica:
        tallies: list[Tally] = []
        made: dict[Any, Any] = {}

        def single() -> gym.Env[Any, Any]:
            env = object.__new__(ChanceConstrainedLQREnv if self.task is None else TaskEnv)
            vars(env).update({} if self.task is None else {"task": self.task})
            env._set_up(self.dynamics, (observation_space(self.plant), action_space(self.plant)), None)
            env._stepper, env.runaways.is_muted = Tally(self.dynamics, for_plants.spawn(1)[0]), True
            env.spec = self.plant.spec if isinstance(self.plant, gym.Env) else None
            tallies.append(env._stepper)
            return env

        def stand_in(key: tuple[str, int, int]) -> Any:
            kind, count, _ = key
            if key not in made and kind in ("generator", "plant"):
                made[key] = single() if kind == "plant" else np.random.default_rng(for_wrappers.spawn(1)[0])
            elif key not in made:
                made[key] = _together(kind, [single() for _ in range(count)])
            return made[key]

        unpickler = type("Unpickler", (pickle.Unpickler,), {"persistent_load": staticmethod(stand_in)})
        env = unpickler(io.BytesIO(self._content)).load()
        for layer in layers(env):
            if isinstance(layer, VecNormalize):
                layer.training = False
            elif hasattr(type(layer), "update_running_mean"):  # Gymnasium's normalisers
                layer.update_running_mean = False
        if len(tallies) != self.copies:
            raise Unseen("a wrapper holds another environment besides the one that it wraps. Leave that wrapper out")
        return Replica(env, tallies, int(tallies[0].seed.generate_state(8)[-1] // 2))


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that is inside it, outermost first."""
    yield env
    if isinstance(env, VecEnvWrapper):
        yield from layers(env.venv)
    elif isinstance(env, gym.Wrapper | VectorWrapper):
        yield from layers(env.env)
    elif isinstance(env, DummyVecEnv | SyncVectorEnv):
        for each in env.envs:
            yield from layers(each)


def observation_space(env: Any) -> Any:
    """That of one copy."""
    return env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space


def action_space(env: Any) -> Any:
    """That of one copy."""
    return env.single_action_space if isinstance(env, VectorEnv) else env.action_space


def _plant(layer: Any) -> Any:
    """The package's own environment, if the layer is the innermost. Any that hides the plant is refused."""
    name = type(layer).__name__
    if any(kind.__name__ in CLOCKS for kind in type(layer).__mro__):
        raise Unseen(f"{name} shows the agent the time in its episode, so the agent has no long run to score")
    if type(layer) in SINGLE + BATCHED:
        return layer
    if isinstance(layer, SubprocVecEnv):
        inside = {each for text in layer.env_method("__str__") for each in re.findall(r"<(\w+)(?=<| instance)", text)}
        if not (others := inside - {kind.__name__ for kind in LEFT_OUT + SINGLE}):
            return layer.get_attr("unwrapped", 0)[0]
        raise Unseen(f"SubprocVecEnv hides {', '.join(sorted(others))} in other processes. Use a DummyVecEnv to score")
    if isinstance(layer, VecEnvWrapper | gym.Wrapper | VectorWrapper | DummyVecEnv | SyncVectorEnv):
        return None
    if not isinstance(layer, gym.Env | VecEnv | VectorEnv):
        raise InputError(f"env must be the environment that the agent was trained on, but found {check.brief(layer)}")
    raise Unseen(
        f"there is no seeing through {name}: inside any wrappers there must be one of this package's tasks or "
        "ChanceConstrainedLQR-v0, in this process"
    )


class _Copier(cloudpickle.Pickler):
    """Unlike `deepcopy` it copies what a lambda refers to. Plants and random generators are left to be made anew."""

    def persistent_id(self, value: Any) -> tuple[str, int, int] | None:
        if isinstance(value, np.random.Generator):
            return "generator", 1, id(value)
        if type(value) in SINGLE:
            return "plant", 1, id(value)
        if type(value) in BATCHED or isinstance(value, SubprocVecEnv):
            return "sb3" if isinstance(value, VecEnv) else "gymnasium", value.num_envs, id(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        if type(value) in LEFT_OUT:
            return _itself, (value.venv if isinstance(value, VecEnvWrapper) else value.env,)
        if type(value) in (DummyVecEnv, SyncVectorEnv):
            return _together, ("sb3" if isinstance(value, VecEnv) else "gymnasium", value.envs)
        if isinstance(value, VecEnvWrapper):  # their own pickles leave out what they wrap, or do not load
            return _blank, (type(value),), vars(value) | {"class_attributes": None}, None, None, _fill
        return super().reducer_override(value)


def _uncopyable(env: Any) -> str:
    for layer in reversed(list(layers(env))):
        try:
            _Copier(io.BytesIO()).dump(layer)
        except Exception:
            break
    return type(layer).__name__


def _itself(value: Any) -> Any:
    return value


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes, class_attributes=dict(inspect.getmembers(type(value))))


def _together(kind: str, envs: list[gym.Env[Any, Any]]) -> Any:
    makers: list[Any] = [lambda env=env: _Endless(env) for env in envs]
    return _UncopiedInfos(makers) if kind == "sb3" else SyncVectorEnv(makers)


class _Endless(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        observation, reward, _, _, info = self.env.step(action)
        return observation, reward, False, False, info


class _UncopiedInfos(DummyVecEnv):
    """SB3's own spends longer on copying the infos than the plant does on its step."""

    def step_wait(self) -> Any:
        for i, env in enumerate(self.envs):
            observation, self.buf_rews[i], _, _, self.buf_infos[i] = env.step(self.actions[i])
            self._save_obs(i, observation)
        return self._obs_from_buf(), self.buf_rews.copy(), self.buf_dones.copy(), list(self.buf_infos)
