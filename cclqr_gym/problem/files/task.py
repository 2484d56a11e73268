"""A task: a problem file without A and B, whose names are a log's columns or a simulator's signals."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import check_format
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import delays, input_bounds, integral_weights
from cclqr_gym.problem.definition import FORMAT, Problem
from cclqr_gym.problem.noise import Noise, as_noise
from cclqr_gym.tables.cells import matches

from .loading import OPTIONAL_KEYS, build_from, locate, with_recording

REQUIRED_KEYS = ("inputs", "Q", "R", "constraints")
MODEL_KEYS = ("A", "B", "noise", "continuous", "C", "sensor_noise", "late_B")
FMU_KEYS = ("parameters", "start_time", "stop_time")

TaskSource = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Experiment:
    """How an FMU is set up. Only the FMU knows its variables' types, so the values are as the file has them."""

    parameters: dict[str, Any] = field(default_factory=dict)
    start_time: float | None = None
    stop_time: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """What the task states."""
        return {key: value for key, value in asdict(self).items() if value not in (None, {})}


@dataclass(frozen=True)
class Task:
    """What the user asks for. `outline` is the problem on a stand-in plant, so all else in it is checked.

    The outline's states are the outputs. It lacks the `delay` and the `integral`, which only suit the real plant.
    `noise` is the law of the `disturbances`, for a simulator that has them as inputs.
    """

    outline: Problem
    disturbances: tuple[str, ...]
    target: Array | None
    operating_input: Array | None
    initial_gain: Array | None
    delay: Array | None
    integral: dict[str, float]
    noise: Noise | None
    notes: tuple[str, ...]
    experiment: Experiment

    @property
    def columns(self) -> tuple[str, ...]:
        """The log's columns that are needed: outputs, inputs, disturbances."""
        return (*self.outline.states, *self.outline.inputs, *self.disturbances)

    def with_delta(self, delta: Any) -> "Task":
        return replace(self, outline=self.outline.with_delta(delta))

    def with_operating_input(self, u: Array) -> "Task":
        return replace(self, outline=self.outline.replace(operating_input=u), operating_input=u)

    def to_dict(self) -> dict[str, Any]:
        """The content of its file."""
        stated = {key: getattr(self, key) for key in ("target", "operating_input", "initial_gain", "delay")}
        content = {key: value for key, value in self.outline.to_dict().items() if key not in (*MODEL_KEYS, *stated)}
        content |= {key: value.tolist() for key, value in stated.items() if value is not None}
        more = {"disturbances": list(self.disturbances), "integral": self.integral}
        more["noise"] = {} if self.noise is None else self.noise.to_dict()
        return content | {key: value for key, value in more.items() if value} | self.experiment.to_dict()


def load_task(source: TaskSource, delta: Any = None, *, simulated: bool = False) -> Task:
    """A task from a file, or a mapping with a file's keys, for a log or a plant that is `simulated`.

    `delta` replaces its own deltas.
    """
    if isinstance(source, Mapping):
        return _build(source, Path("plant"), simulated).with_delta(delta)
    if not isinstance(source, str | PathLike):
        raise InputError(f"a task is a path, or a mapping with a file's keys, but found {check.brief(source)}")
    path = locate(source)
    return build_from(path, lambda content: _build(content, path, simulated).with_delta(delta))


def _build(content: Mapping[str, Any], path: Path, simulated: bool) -> Task:
    check_format("the task", content.get("format", FORMAT), FORMAT)
    optional = [key for key in (*OPTIONAL_KEYS, *MODEL_KEYS, *FMU_KEYS, "disturbances") if key not in REQUIRED_KEYS]
    table = check.table("the task", content, REQUIRED_KEYS, dict.fromkeys(optional))
    table.setdefault("name", path.stem)
    table.pop("format", None)
    states, noise = _outputs(table), None
    inputs, disturbances = (_names(key, table.pop(key, [])) for key in ("inputs", "disturbances"))
    if not states or not inputs:
        raise InputError("states and inputs must each name at least one signal")
    if twice := [name for name in inputs if name in disturbances]:
        raise InputError(f"{twice[0]!r} is in both inputs and disturbances, so no controller could move it; keep one")
    if simulated and disturbances and "noise" in table:
        law = with_recording(table.pop("noise"), path.parent, len(disturbances), list(disturbances))
        noise = as_noise(law, len(disturbances), "disturbances")
    ignored = [key for key in MODEL_KEYS if table.pop(key, None) is not None]
    instead = "the simulator is the plant" if simulated else "the model comes from the log"
    notes = [f"the task's {', '.join(ignored)} are ignored: {instead}"] * bool(ignored)
    experiment = _experiment(table)
    if not simulated and (unused := experiment.to_dict()):
        notes.append(f"the task's {', '.join(unused)} are ignored: they are for an FMU")
        experiment = Experiment()
    n, m = len(states), len(inputs)
    target, rest, gain = (table.pop(key, None) for key in ("target", "operating_input", "initial_gain"))
    delay, integral = table.pop("delay", None), table.pop("integral", None)
    limit = input_bounds(table.get("input_limit"), m)
    usual = np.zeros(m) if limit is None else np.clip(0.0, *limit)
    entries = [table["constraints"]] if isinstance(table["constraints"], Mapping) else table["constraints"]
    if isinstance(entries, list | tuple):
        table["constraints"] = [_respelt(entry, states, inputs) for entry in entries]
    outline = Problem(
        np.zeros((n, n)),
        np.eye(n, m),
        noise=1.0,
        states=states,
        inputs=inputs,
        target=target,
        operating_input=usual if rest is None else rest,
        **table,
    )
    return Task(
        outline,
        disturbances,
        None if target is None else outline.target,
        None if rest is None else outline.operating_input,
        None if gain is None else check.matrix("initial_gain", gain, m, n),
        None if delay is None else whole_steps(delay, m),
        integral_weights(integral, states),
        noise,
        tuple(notes),
        experiment,
    )


def _experiment(table: dict[str, Any]) -> Experiment:
    """It takes its keys out of the table."""
    start, stop = (check.number(key, table.pop(key)) if key in table else None for key in ("start_time", "stop_time"))
    if stop is not None and stop <= (start or 0):
        raise InputError(f"stop_time must be after start_time, which is {start or 0:g}, but found {stop:g}")
    if not isinstance(given := table.pop("parameters", {}), Mapping):
        raise InputError(f"parameters must be a table of names and values, but found {check.brief(given)}")
    parameters: dict[str, Any] = {}
    for name, value in _dotted(given, ""):
        if name in parameters:
            raise InputError(f"parameters gives {name} twice; keep one")
        parameters[name] = _parameter(f"the parameter {name!r}", value)
    return Experiment(parameters, start, stop)


def _dotted(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Modelica's names have dots, and TOML reads `tank.area = 2` as a table in a table."""
    for key, value in table.items():
        name = prefix + str(key).strip()
        yield from _dotted(value, f"{name}.") if isinstance(value, Mapping) else [(name, value)]


def _parameter(name: str, value: Any) -> Any:
    if value is None:
        raise InputError(f"{name} has no value; give one, or leave it out")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_parameter(name, each) for each in value]
    return value if isinstance(value, str | int) else check.number(name, value)


def whole_steps(delay: Any, m: int) -> Array:
    """Each input's dead time, from one number or one for each."""
    return delays(delay, m, continuous=False)[0]


def _outputs(table: dict[str, Any]) -> tuple[str, ...]:
    found = {_names(key, table.pop(key)) for key in ("states", "outputs") if key in table}
    if not found:
        raise InputError("the task lacks states, or outputs, which means the same: the names of what is measured")
    if len(found) > 1:
        raise InputError("in a task, states and outputs both name what is measured; keep one")
    return found.pop()


def _names(key: str, value: Any) -> tuple[str, ...]:
    return check.names(key, value, np.size(np.array(value, dtype=object)), "")


def _respelt(entry: Any, states: tuple[str, ...], inputs: tuple[str, ...]) -> Any:
    """A constraint may name its output or input as loosely as the task names a column."""
    if not isinstance(entry, Mapping):
        return entry
    result = dict(entry)
    for key, value in entry.items():
        known = {"state": states, "output": states, "input": inputs, "rate": inputs}.get(str(key).lower(), ())
        if re.search(r"\S\[[\d\s,]+\]$", str(value)):  # the entry of an array, whose index is no unit to leave out
            known = tuple(name for name in known if name.endswith("]"))
        if len(found := matches(str(value), known)) == 1:
            result[key] = known[found[0]]
    return result
