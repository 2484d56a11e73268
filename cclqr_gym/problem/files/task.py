"""The task of `fit`: a problem file without A, B and noise, whose names are a log's columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import check_format
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import delays, input_bounds, integral_weights
from cclqr_gym.problem.definition import FORMAT, Problem
from cclqr_gym.tables.cells import matches

from .loading import OPTIONAL_KEYS, build_from, locate

REQUIRED_KEYS = ("inputs", "Q", "R", "constraints")
MODEL_KEYS = ("A", "B", "noise", "continuous", "C", "sensor_noise", "late_B")

TaskSource = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Task:
    """What the user asks for. `outline` is the problem on a stand-in plant, so all else in it is checked.

    The outline's states are the readings. It lacks the `delay` and the `integral`, which only suit the real plant.
    """

    outline: Problem
    disturbances: tuple[str, ...]
    target: Array | None
    operating_input: Array | None
    initial_gain: Array | None
    delay: Array | None
    integral: dict[str, float]
    notes: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The log's columns that are needed: readings, inputs, disturbances."""
        return (*self.outline.states, *self.outline.inputs, *self.disturbances)


def load_task(source: TaskSource, delta: Any = None) -> Task:
    """A task from a file, or a mapping with a file's keys. `delta` replaces its own deltas."""
    if isinstance(source, Mapping):
        return _build(source, "plant", delta)
    path = locate(source)
    return build_from(path, lambda content: _build(content, path.stem, delta))


def _build(content: Mapping[str, Any], name: str, delta: Any) -> Task:
    check_format("the task", content.get("format", FORMAT), FORMAT)
    optional = [key for key in (*OPTIONAL_KEYS, *MODEL_KEYS, "disturbances") if key not in REQUIRED_KEYS]
    table = check.table("the task", content, REQUIRED_KEYS, dict.fromkeys(optional))
    table.setdefault("name", name)
    table.pop("format", None)
    ignored = [key for key in MODEL_KEYS if table.pop(key, None) is not None]
    notes = [f"the task's {', '.join(ignored)} are ignored: the model comes from the log"] * bool(ignored)
    states = _readings(table)
    inputs, disturbances = (_names(key, table.pop(key, [])) for key in ("inputs", "disturbances"))
    if not states or not inputs:
        raise InputError("states and inputs must each name at least one column of the log")
    n, m = len(states), len(inputs)
    target, rest, gain = (table.pop(key, None) for key in ("target", "operating_input", "initial_gain"))
    delay, integral = table.pop("delay", None), table.pop("integral", None)
    limit = input_bounds(table.get("input_limit"), m)
    middle = np.zeros(m) if limit is None else limit.mean(axis=0)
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
        operating_input=middle if rest is None else rest,
        **table,
    ).with_delta(delta)
    return Task(
        outline,
        disturbances,
        None if target is None else outline.target,
        None if rest is None else outline.operating_input,
        None if gain is None else check.matrix("initial_gain", gain, m, n),
        None if delay is None else whole_steps(delay, m),
        integral_weights(integral, states),
        tuple(notes),
    )


def whole_steps(delay: Any, m: int) -> Array:
    """Each input's dead time, from one number or one for each."""
    return delays(delay, m, continuous=False)[0]


def _readings(table: dict[str, Any]) -> tuple[str, ...]:
    found = {_names(key, table.pop(key)) for key in ("states", "outputs") if key in table}
    if not found:
        raise InputError("the task lacks states, or outputs, which means the same: the logged readings")
    if len(found) > 1:
        raise InputError("in a task, states and outputs both name the logged readings; keep one")
    return found.pop()


def _names(key: str, value: Any) -> tuple[str, ...]:
    return check.names(key, value, np.size(np.array(value, dtype=object)), "")


def _respelt(entry: Any, states: tuple[str, ...], inputs: tuple[str, ...]) -> Any:
    """A constraint may name its reading or input as loosely as the task names a column."""
    if not isinstance(entry, Mapping):
        return entry
    result = dict(entry)
    for key, value in entry.items():
        known = {"state": states, "output": states, "input": inputs, "rate": inputs}.get(str(key).lower(), ())
        if len(found := matches(str(value), known)) == 1:
            result[key] = known[found[0]]
    return result
