"""From the name of an environment to the thing. This runs the user's code, so a simulator is made in a worker."""

import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import expand_home
from cclqr_gym.problem.files.task import Task

from .calls import Call, CallRecord
from .checked import SimulatorError, failure


def file_of(source: str) -> Path | None:
    """The FMU or the Python file that a source names, if it names one."""
    if is_fmu(source) or source.lower().endswith(".py"):
        return expand_home(source)
    path = source.rpartition(":")[0]
    return expand_home(path) if path.lower().endswith(".py") else None


def is_fmu(source: str) -> bool:
    return source.lower().endswith(".fmu")


def short_name(source: str) -> str:
    """The source without its folder."""
    return source if file_of(source) is None else Path(source).name


def make_simulator(source: str, task: Task, folder: Path, record: CallRecord) -> Any:
    """The environment of `make_env` with no time limit, or that of an FMU, which gets the `folder` to work in."""
    if not is_fmu(source):
        record.begin(Call.START)
        return _without_time_limit(make_env(source, "simulator", max_episode_steps=-1, disable_env_checker=True))
    from .fmu import FMUEnv

    record.begin(Call.START)  # loading FMPy is no call of the simulator
    with _starting(source, "simulator"):
        return FMUEnv(expand_home(source).resolve(), task, folder)


def make_env(source: str, noun: str = "environment", **options: Any) -> Any:
    """The environment of an id or `module:id`, which `gym.make` gets with the `options`, or of `FILE.py:NAME`."""
    with _starting(source, noun):
        if (file := file_of(source)) is not None:
            return _from_file(file, source.rpartition(":")[2])
        if ":" in source:  # as under `python -m`, or a script's folder could hide the user's module behind its own
            sys.path.insert(0, str(Path.cwd()))
        return gym.make(source, **options)


@contextmanager
def _starting(source: str, noun: str) -> Iterator[None]:
    """Turn whatever keeps an environment from being made into an error that names it."""
    if (file := file_of(source)) is not None and not file.is_file():
        raise SimulatorError(f"the {noun} {file} does not exist")
    try:
        yield
    except InputError:
        raise
    except gym.error.UnregisteredEnv as error:
        forms = "Give an id, module:id or FILE.py:NAME" + ", or a .fmu" * (noun == "simulator")
        raise SimulatorError(f"there is no {noun} {source}: {str(error).rstrip('. ')}. {forms}") from None
    except (Exception, SystemExit) as error:
        raise failure(short_name(source), "to start", error) from error


def _from_file(file: Path, name: str) -> Any:
    """The environment that the class or function of that name makes."""
    if name.lower().endswith(".py"):
        raise SimulatorError(f"name the class or function that makes the simulator, as in {file.name}:NAME")
    sys.path.insert(0, str(file.resolve().parent))  # as for a script, so that it finds the modules beside it
    module_name = file.stem if file.stem not in sys.modules else "_simulator"
    loader = importlib.machinery.SourceFileLoader(module_name, str(file.absolute()))
    spec = importlib.util.spec_from_file_location(module_name, loader.path, loader=loader)
    if spec is None:
        raise SimulatorError(f"{file.name} cannot be loaded as a module")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    if not callable(make := getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == spec.name]
        raise SimulatorError(f"{file.name} has no class or function {name!r}; it has {', '.join(own) or 'none'}")
    env = make()
    if not (hasattr(env, "reset") and hasattr(env, "step")):
        raise SimulatorError(f"{file.name}:{name} must make a Gymnasium environment, but made a {type(env).__name__}")
    return env


def _without_time_limit(env: Any) -> Any:
    """Without the limit that `gym.make` added. One that was put on by hand may guard the end of recorded data."""
    layer = env
    while isinstance(layer, gym.Wrapper):
        if isinstance(layer, gym.wrappers.TimeLimit) and layer.unwrapped.spec is not None:
            layer._max_episode_steps = sys.maxsize
        layer = layer.env
    return env
