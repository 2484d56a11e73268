"""A co-simulation FMU, of FMI 2 or 3, as a Gymnasium environment. It changes the working folder of its process."""

import difflib
import os
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.task import Task
from cclqr_gym.tables.cells import matches
from cclqr_gym.tables.times import UNITS

from .checked import SimulatorError

SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "min": 60.0, "h": 3600.0, "days": 86400.0}
FLOATS = ("Real", "Float64", "Float32")
DRAWS = 1024  # of the noise at a time


class FMUEnv(gym.Env[Array, Array]):
    """The task's inputs and disturbances are held for its `dt`, and then its readings are taken.

    Each episode has an instance of its own, since `reset` fails in many FMUs.
    """

    def __init__(self, file: Path, task: Task, folder: Path) -> None:
        try:
            import fmpy
        except ImportError:
            raise SimulatorError(
                'an FMU needs FMPy; install this package with its extra: pip install ".[fmu]"'
            ) from None
        self._task, self._name, outline = task, file.name, task.outline
        self._description = _description(file)
        self._dt = _step_in_seconds(task)
        if task.disturbances and task.noise is None:
            raise SimulatorError(f"the task names disturbances of {file.name}, so it needs noise, which is their law")
        self._inputs = [self._variable(name, True) for name in (*outline.inputs, *task.disturbances)]
        self._setters = _by_type(self._inputs)
        self._getters = _by_type([self._variable(name, False) for name in outline.states])
        low, high = np.transpose([_range(variable) for variable in self._inputs[: outline.m]])
        self._rest = np.clip(outline.operating_input, low, high)
        self.action_space = gym.spaces.Box(low, high, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (outline.n,), np.float64)
        self._folder, self._instance = fmpy.extract(file, folder / "fmu"), None
        self._steps, self._draws = 0, list[list[float]]()
        os.chdir(folder)  # some write there

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        from fmpy import instantiate_fmu

        super().reset(seed=seed)
        self.close()
        self._steps, self._draws = 0, []
        self._instance = instance = instantiate_fmu(
            str(self._folder), self._description, "CoSimulation", require_functions=False
        )
        if self._description.fmiVersion.startswith("2"):
            instance.setupExperiment(startTime=0.0)
        instance.enterInitializationMode()
        self._write(self._rest)
        instance.exitInitializationMode()
        return self._read(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        assert self._instance is not None
        self._write(action)
        flags = self._instance.doStep(self._steps * self._dt, self._dt)
        self._steps += 1
        return self._read(), 0.0, bool(flags and flags[1]), False, {}  # in FMI 3, the second asks for the end

    def close(self) -> None:
        instance, self._instance = self._instance, None
        if instance is not None:
            if self._steps:  # without any, some take it for an error
                instance.terminate()
            instance.freeInstance()

    def _write(self, u: Array) -> None:
        values = u.tolist()
        if (noise := self._task.noise) is not None:
            self._draws = self._draws or noise.sample(self.np_random, DRAWS).T.tolist()
            values += self._draws.pop()
        for kind, places, references in self._setters:
            getattr(self._instance, f"set{kind}")(references, [values[place] for place in places])

    def _read(self) -> Array:
        y = np.empty(self._task.outline.n)
        for kind, places, references in self._getters:
            y[places] = getattr(self._instance, f"get{kind}")(references)
        return y

    def _variable(self, name: str, is_input: bool) -> Any:
        """The variable of that name, which may differ in its letter case, as a log's column may."""
        variables = self._description.modelVariables
        names = [variable.name for variable in variables]
        found = [names.index(name)] if name in names else matches(name, names)
        if len(found) != 1:
            kind = "input" if is_input else "output"
            fitting = [variable.name for variable in variables if variable.causality == kind]
            near = difflib.get_close_matches(name, names, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"its {kind}s are {', '.join(fitting[:20]) or 'none'}"
            raise SimulatorError(f"{self._name} has no variable {name!r}; {hint}")
        variable = variables[found[0]]
        if variable.type not in FLOATS or variable.dimensions:
            what = "an array" if variable.dimensions else f"of the type {variable.type}"
            raise SimulatorError(f"{name!r} of {self._name} is {what}, but a task's signals are single real numbers")
        if is_input and variable.causality != "input" and variable.variability != "tunable":
            raise SimulatorError(f"{name!r} of {self._name} is not an input: its causality is {variable.causality}")
        return variable


def _description(file: Path) -> Any:
    """What an FMU says of itself, if it can be run here."""
    import fmpy

    if not zipfile.is_zipfile(file):
        raise SimulatorError(f"{file.name} is not an FMU: it is no zip archive")
    # Some exporters' descriptions fail validation, and run all the same.
    description = fmpy.read_model_description(file, validate=False)
    if description.fmiVersion.startswith("1"):
        raise SimulatorError(f"{file.name} is of FMI 1; export it as FMI 2 or 3")
    if description.coSimulation is None:
        kind = "scheduled execution" if description.modelExchange is None else "model exchange"
        raise SimulatorError(f"{file.name} is for {kind} only; export it for co-simulation")
    if fmpy.platform not in (platforms := fmpy.supported_platforms(file)):
        has = f"only {', '.join(platforms)}" if platforms else "nor for any other"
        remedy = "Compile it with `fmpy compile`" if "c-code" in platforms else "Export it on this kind of machine"
        raise SimulatorError(f"{file.name} has no binary for this platform, {fmpy.platform}, {has}. {remedy}")
    return description


def _step_in_seconds(task: Task) -> float:
    dt, unit = task.outline.dt, task.outline.time_unit or "s"
    if dt is None:
        raise SimulatorError("an FMU needs dt in the task: the seconds from one reading to the next")
    if (unit := UNITS.get(unit.lower(), unit)) not in SECONDS:
        raise SimulatorError(f"an FMU counts seconds, so time_unit must be one of {', '.join(SECONDS)}, not {unit!r}")
    return dt * SECONDS[unit]


def _by_type(variables: list[Any]) -> list[tuple[str, list[int], list[int]]]:
    """For each type, the places of its variables and their references."""
    places = {kind: [i for i, variable in enumerate(variables) if variable.type == kind] for kind in FLOATS}
    return [(kind, each, [variables[i].valueReference for i in each]) for kind, each in places.items() if each]


def _range(variable: Any) -> tuple[float, float]:
    low, high = (getattr(variable, side) or getattr(variable.declaredType, side, None) for side in ("min", "max"))
    return float(low or "-inf"), float(high or "inf")
