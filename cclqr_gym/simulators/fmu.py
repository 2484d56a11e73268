"""A co-simulation FMU, of FMI 2 or 3, as a Gymnasium environment. It changes the working folder of its process."""

import ctypes
import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.task import Task
from cclqr_gym.tables.times import UNITS

from .checked import SimulatorError
from .variables import Entry, Variables

try:
    import fmpy
    from fmpy.fmi1 import FMICallException
    from fmpy.fmi2 import fmi2Discard, fmi2Terminated
except ImportError:
    raise SimulatorError('an FMU needs FMPy; install this package with its extra: pip install ".[fmu]"') from None

SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "min": 60.0, "h": 3600.0, "days": 86400.0}
DRAWS = 1024  # of the noise at a time
WHOLE = 1e-6  # a ratio of two times that is this near to a whole number is one


class FMUEnv(gym.Env[Array, Array]):
    """The task's inputs and disturbances are held for its `dt`, and then its outputs are read.

    Each episode has an instance of its own, since `reset` fails in many FMUs. It is truncated at the task's
    `stop_time`, and terminates where the FMU ends its own run.
    """

    def __init__(self, file: Path, task: Task, folder: Path) -> None:
        self._task, outline = task, task.outline
        self._description = _description(file)
        self._is_fmi2 = self._description.fmiVersion.startswith("2")
        self._times = _Times(task)
        self._times.require_multiple(self._description.coSimulation.fixedInternalStepSize, file.name)
        if task.disturbances and task.noise is None:
            raise SimulatorError(f"the task names disturbances of {file.name}, so it needs noise, which is their law")
        variables = Variables(self._description, task, file.name)
        self._settings = {entry.slot: (entry, variables.whole(entry)) for entry, _ in variables.settings}
        for entry in variables.driven:  # an array that has both is set with the inputs
            self._settings.pop(entry.slot, None)
        self._inputs = [_Transfer(each, variables.driven) for each in _by_kind(variables.driven)]
        self._held = [[value for entry in each.wholes for value in variables.whole(entry)] for each in self._inputs]
        self._outputs = [_Transfer(each, variables.outputs) for each in _by_kind(variables.outputs)]
        low, high = np.transpose([entry.bounds() for entry in variables.driven[: outline.m]])
        self._rest = np.clip(outline.operating_input, low, high)
        self.action_space = gym.spaces.Box(low, high, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (outline.n,), np.float64)
        self._folders = _Folders(file, folder)
        self._instance: Any = None
        self._steps, self._draws = 0, list[list[float]]()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()
        self._folders.renew()
        self._steps, self._draws = 0, []
        self._instance = instance = fmpy.instantiate_fmu(
            str(self._folders.unpacked), self._description, "CoSimulation", require_functions=False
        )
        times = {"startTime": self._times.start, "stopTime": self._times.stop}
        if any(entry.variable.causality == "structuralParameter" for entry, _ in self._settings.values()):
            instance.enterConfigurationMode()
            self._set("structuralParameter")
            instance.exitConfigurationMode()
        if self._is_fmi2:
            instance.setupExperiment(**times)
        self._set("parameter", "local", "output", "calculatedParameter")
        instance.enterInitializationMode(**{} if self._is_fmi2 else times)
        self._set("input")
        self._write(self._rest)
        instance.exitInitializationMode()
        self._last = self._read()
        return self._last, {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._write(action)
        has_ended = self._advance(self._times.after(self._steps))
        self._steps += 1
        try:
            self._last = self._read()
        except FMICallException:
            if not has_ended:  # some give no values once they have ended
                raise
        is_over = self._steps >= self._times.steps
        return self._last, 0.0, has_ended and not is_over, is_over, {}

    def close(self) -> None:
        instance, self._instance = self._instance, None
        if instance is not None:
            if self._steps:  # without any, some take it for an error
                with suppress(FMICallException):  # the episode is over, and the next has an instance of its own
                    instance.terminate()
            instance.freeInstance()

    def _advance(self, time: float) -> bool:
        """Take the step from that time, and say whether the FMU has ended its run."""
        instance, has_ended = self._instance, ctypes.c_bool()
        try:
            if self._is_fmi2:
                instance.doStep(time, self._times.dt)
            else:  # FMPy's `doStep` loses the flags of a step that is discarded
                flags: list[Any] = [ctypes.c_bool(), has_ended, ctypes.c_bool(), ctypes.c_double()]
                instance.fmi3DoStep(instance.component, time, self._times.dt, True, *map(ctypes.byref, flags))
        except FMICallException as error:
            if error.status != fmi2Discard:  # which is that of FMI 3 too
                raise
            with suppress(FMICallException):
                if instance.getBooleanStatus(fmi2Terminated) if self._is_fmi2 else has_ended.value:
                    return True
            raise RuntimeError(f"it discarded the step from {time:g} s, and did not end; try a smaller dt") from None
        return has_ended.value

    def _set(self, *causalities: str) -> None:
        for (kind, reference), (entry, values) in self._settings.items():
            if entry.variable.causality in causalities:
                getattr(self._instance, f"set{kind}")([reference], values)

    def _write(self, u: Array) -> None:
        values = u.tolist()
        if (noise := self._task.noise) is not None:
            self._draws = self._draws or noise.sample(self.np_random, DRAWS).T.tolist()
            values += self._draws.pop()
        for transfer, held in zip(self._inputs, self._held, strict=True):
            for ours, theirs in transfer.places:
                held[theirs] = values[ours]
            getattr(self._instance, f"set{transfer.kind}")(transfer.references, held)

    def _read(self) -> Array:
        y = np.empty(self._task.outline.n)
        for transfer in self._outputs:
            count = () if self._is_fmi2 else (transfer.size,)
            values = getattr(self._instance, f"get{transfer.kind}")(transfer.references, *count)
            for ours, theirs in transfer.places:
                y[ours] = values[theirs]
        return y


class _Transfer:
    """Entries of one kind, which one call sets or gets. `places` pairs each one's among `signals` and in that call."""

    def __init__(self, entries: Sequence[Entry], signals: Sequence[Entry]) -> None:
        self.kind, self.wholes = entries[0].kind, list({entry.slot: entry for entry in entries}.values())
        self.references = [entry.variable.valueReference for entry in self.wholes]
        starts, self.size = {}, 0
        for entry in self.wholes:
            starts[entry.slot], self.size = self.size, self.size + entry.size
        self.places = [(signals.index(entry), starts[entry.slot] + entry.index) for entry in entries]


def _by_kind(entries: Sequence[Entry]) -> list[list[Entry]]:
    kinds = dict.fromkeys(entry.kind for entry in entries)
    return [[entry for entry in entries if entry.kind == kind] for kind in kinds]


class _Times:
    """The task's times in seconds, and the whole `steps` that fit between its start and its stop."""

    def __init__(self, task: Task) -> None:
        dt, unit, experiment = task.outline.dt, task.outline.time_unit or "s", task.experiment
        if dt is None:
            raise SimulatorError("an FMU needs dt in the task: the seconds from one measurement to the next")
        if (unit := UNITS.get(unit.lower(), unit)) not in SECONDS:
            units = ", ".join(SECONDS)
            raise SimulatorError(f"an FMU counts seconds, so time_unit must be one of {units}, not {unit!r}")
        self.dt, self.start = dt * SECONDS[unit], (experiment.start_time or 0.0) * SECONDS[unit]
        self.steps, self.stop = math.inf, None
        if self.start + self.dt == self.start:
            raise SimulatorError(f"start_time is so large that a step of dt = {dt:g} is lost in its round-off")
        if experiment.stop_time is not None:
            stop = experiment.stop_time * SECONDS[unit]
            self.steps = float(np.floor((stop - self.start) / self.dt + WHOLE))
            if self.steps < 1:
                raise SimulatorError(f"stop_time must be at least one step of dt = {dt:g} after start_time")
            self.stop = max(stop, self.after(self.steps - 1) + self.dt)  # no round-off takes the last step past it

    def after(self, steps: float) -> float:
        return self.start + steps * self.dt

    def require_multiple(self, internal_step: Any, name: str) -> None:
        """Any other step would read values that are older than they seem, by a time that varies."""
        if (step := float(internal_step or 0)) > 0:
            nearest = max(round(self.dt / step), 1) * step
            if abs(self.dt - nearest) > WHOLE * step:
                raise SimulatorError(
                    f"dt is {self.dt:.12g} s, but must be a multiple of the fixedInternalStepSize of {name}, "
                    f"{step:.12g} s, such as {nearest:.12g} s"
                )


class _Folders:
    """The unpacked FMU, and a folder to work in. Some FMUs do not start where an instance has left its files."""

    def __init__(self, file: Path, folder: Path) -> None:
        self._folder, self.unpacked = folder, Path(fmpy.extract(file, folder / "fmu"))
        self._contents = {Path(parent): {*folders, *files} for parent, folders, files in os.walk(self.unpacked)}
        self._working: list[Path] = []

    def renew(self) -> None:
        """Go to a new working folder, and remove what has been written, as far as it can be."""
        left, self._working = self._working, [Path(tempfile.mkdtemp(dir=self._folder))]
        os.chdir(self._working[0])
        for parent, names in self._contents.items():
            with suppress(OSError):
                left += [path for path in parent.iterdir() if path.name not in names]
        for path in left:
            shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):
                path.unlink()


def _description(file: Path) -> Any:
    """What an FMU says of itself, if it can be run here."""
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
