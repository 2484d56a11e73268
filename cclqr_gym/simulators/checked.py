"""Someone else's simulator, whose faults become errors that name it."""

import sysconfig
import traceback
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.formatting import numbers
from cclqr_gym.core.validation import Array, brief
from cclqr_gym.problem.files.task import Task

# A measurement this far out has diverged. Its square still fits a float32, and the next step is unlikely to overflow.
DIVERGED = 1e12
# Where the code is that is not the user's: Python's own, the installed packages, and this one.
LIBRARIES = (*(Path(sysconfig.get_path(each)) for each in ("stdlib", "purelib", "platlib")), Path(__file__).parents[1])


class SimulatorError(InputError):
    """The user's simulator failed, or returned something that cannot be used."""


class SimulatorTimeout(SimulatorError):
    """One call of the simulator took longer than the user allows."""


def failure(name: str, doing: str, error: BaseException) -> SimulatorError:
    """The error for an exception in a simulator's own code, with the line that it came from."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_library(frame.filename)]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return SimulatorError(f"the simulator {name} failed {doing}: {type(error).__name__}: {error}{where}")


def _is_library(filename: str) -> bool:
    return filename.startswith("<") or any(map(Path(filename).is_relative_to, LIBRARIES))


def require_no_experiment(task: Task, name: str) -> None:
    """Left out, a task's parameters would give a verdict on another plant than the one that it states."""
    if keys := task.experiment.to_dict():
        raise SimulatorError(
            f"only an FMU takes the task's {', '.join(keys)}, and {name} is none; set them where it is made"
        )


class CheckedSimulator:
    """An environment as flat measurements and inputs. `bounds` are those of its actions, and may be infinite."""

    def __init__(self, env: Any, task: Task, name: str) -> None:
        self.env, self.name, self._outputs = env, name, task.outline.states
        actions, inputs = getattr(env, "action_space", None), task.outline.inputs
        if not isinstance(actions, gym.spaces.Box) or not np.issubdtype(actions.dtype, np.floating):
            raise SimulatorError(f"the simulator {name} needs a Box of floats as its action_space, but has {actions}")
        if actions.low.size != len(inputs):
            raise SimulatorError(
                f"the simulator {name} takes actions of shape {actions.shape}, but the task has {len(inputs)} "
                f"input(s): {', '.join(inputs)}"
            )
        self._shape, self._dtype = actions.shape, actions.dtype
        self.bounds = np.array([actions.low.ravel(), actions.high.ravel()], dtype=float)

    def reset(self, seed: int | None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        try:
            result = self.env.reset(seed=seed, **({"options": options} if options else {}))
        except SimulatorError:
            raise
        except (Exception, SystemExit) as error:
            raise failure(self.name, "in reset", error) from error
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise SimulatorError(f"the simulator {self.name} must return (observation, info) from reset")
        return self._measurement(result[0], None), result[1]

    def step(self, u: Array) -> tuple[Array, bool, bool, Any]:
        """The measurement, whether the episode has diverged, whether it has ended, and the info."""
        if not u.dot(u) < DIVERGED**2:  # the controller has run away, which a saturating plant need not show
            return np.full(len(self._outputs), DIVERGED), True, True, {}
        try:
            result = self.env.step(u.astype(self._dtype).reshape(self._shape))
        except (Exception, SystemExit) as error:
            raise failure(self.name, _moment(u), error) from error
        if not (isinstance(result, tuple | list) and len(result) == 5):
            raise SimulatorError(
                f"the simulator {self.name} must return (observation, reward, terminated, truncated, info) from step"
            )
        y = self._measurement(result[0], u)
        diverged = bool(result[2])
        if not y.dot(y) < DIVERGED**2:
            y, diverged = np.clip(y, -DIVERGED, DIVERGED), True
        return y, diverged, diverged or bool(result[3]), result[4]

    def _measurement(self, observation: Any, u: Array | None) -> Array:
        try:
            y = np.array(observation, dtype=float).ravel()
        except (TypeError, ValueError):
            found = f"{brief(observation)} {_moment(u)}"
            raise SimulatorError(f"the simulator {self.name} returned {found}, which is no array of numbers") from None
        if len(y) != len(self._outputs):
            raise SimulatorError(
                f"the simulator {self.name} returned an observation of shape {np.shape(observation)} {_moment(u)}, "
                f"but the task has {len(self._outputs)} output(s): {', '.join(self._outputs)}"
            )
        if not np.isfinite(y).all():
            i = int(np.argmin(np.isfinite(y)))
            value = "NaN" if np.isnan(y[i]) else "infinity"
            raise SimulatorError(f"the simulator {self.name} returned {value} for {self._outputs[i]!r} {_moment(u)}")
        return y


def _moment(u: Array | None) -> str:
    return "in reset" if u is None else f"in a step with the input {numbers(u)}"
