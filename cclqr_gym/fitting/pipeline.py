"""From measured logs and a task to a complete problem, and on to a controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg  # noqa: F401  (so that its BLAS is among those that are limited)
from threadpoolctl import threadpool_limits

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.task import Task, TaskSource, load_task, whole_steps
from cclqr_gym.tables.logs import SAME_PERIOD, Log, joined, read_log
from cclqr_gym.tables.times import SECONDS

from .design.detuning import CertifiedDesign, design
from .identification.identify import Identification, Structure, identify
from .identification.model import Model
from .identification.record import Record
from .identification.validation import Correlations, HeldOut, correlations, held_out, validation_notes
from .restating import fitted_problem
from .set_point import set_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The ratios between units of time, in which a task and its log may differ. Some loggers count nanoseconds.
TIME_UNITS = [longer / shorter for longer in SECONDS.values() for shorter in (1e-9, *SECONDS.values())]
MAX_ORDER = 100  # hidden states; no log shows more, and each takes longer to find than the last

LogSource = str | PathLike[str] | Log
Progress = Callable[[str], object]


@dataclass(frozen=True)
class Fit:
    """The identified `problem`, whose `n` is the order and whose `delay` the dead times, and warnings for the user.

    `held_out` and `correlations` are the tests of the `model`. `outline` is the task at its set point.
    """

    problem: Problem
    identification: Identification
    held_out: HeldOut
    notes: tuple[str, ...]
    log: Log
    outline: Problem
    correlations: Correlations

    @property
    def model(self) -> Model:
        return self.identification.model

    def design(
        self,
        *,
        affine: bool = False,
        confidence: float | str = 0.95,
        seed: int = 0,
        memory: bool = True,
        progress: Progress | None = None,
    ) -> CertifiedDesign:
        """A controller that is stable and keeps each delta on the true plant, with the given confidence.

        Without `memory` it is a plain gain on the outputs, whatever the plant's order and dead time.

        Raises:
            InfeasibleError: The log certifies no such controller. It says what to record, or to change.
        """
        with threadpool_limits(1):
            return design(
                self.problem, self.outline, self.identification, affine, memory, confidence, seed, progress or _silent
            )

    def figure(self) -> "Figure":
        """The picture of the model's tests."""
        from .figure import fit_figure

        return fit_figure(self.problem, self.identification, self.log, self.held_out, self.correlations)


def fit(
    log: LogSource | Sequence[LogSource],
    task: TaskSource,
    *,
    delta: Any = None,
    order: int | None = None,
    delay: Any = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Fit:
    """Identify the plant behind a log, or behind several logs of one plant.

    Args:
        log: A file, or a `Log` whose columns are the task's outputs, inputs and disturbances in that order.
        task: A problem file without A, B and noise, or a mapping with its keys.
        delta: Replaces the task's own deltas.
        order: The model's states, the outputs among them, but not the delay. By default the data decide.
        delay: The steps before an input acts: one number, or one for each. By default the task's, or the data decide.
        progress: Is told what is being worked on, as each stage begins.
        reading: The options of `read_log`.
    """
    wanted, progress = load_task(task, delta), progress or _silent
    outline = wanted.outline
    if np.size(delay) not in (1, outline.m):
        raise InputError(f"delay takes one number, or one for each of the task's {outline.m} input(s)")
    structure = Structure(
        None if order is None else check.count("order", order, 1, outline.n + MAX_ORDER),
        wanted.delay if delay is None else whole_steps(delay, outline.m),
    )
    log = _read(log, wanted, reading, progress)
    record = Record.of(log, wanted.columns, outline.n, outline.m)
    with threadpool_limits(1):  # the matrices are many and small, and threads only wait for one another
        progress("finding the dead time and the order")
        found = identify(record, structure)
        progress("testing the model")
        model, test, residuals = found.model, held_out(record, structure), correlations(found.model)
    notes = [*wanted.notes, *log.notes, *found.notes, *validation_notes(model, residuals, test, log, structure)]
    if wanted.disturbances:
        notes.append(
            "the measured disturbances count as noise. This controller allows for their order in time; "
            "other commands draw the noise independently, and understate the risk if they change slowly"
        )
    target, operating_input, drift = set_point(wanted, model, notes)
    dt = _period(outline.dt, log.dt, notes)
    unit = _time_unit(outline, log, dt)
    outline = outline.replace(target=target, operating_input=operating_input, dt=dt, time_unit=unit)
    problem = fitted_problem(wanted, outline, model, drift, notes)
    return Fit(problem, found, test, tuple(notes), log, outline, residuals)


def _silent(stage: str) -> None:
    pass


def _read(source: LogSource | Sequence[LogSource], task: Task, reading: dict[str, Any], progress: Progress) -> Log:
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    logs, names = list[Log](), list[str]()
    if not sources or not all(isinstance(each, str | PathLike | Log) for each in sources):
        raise InputError("log must be a file, a Log, or a list of them; Log.from_array makes one from rows")
    for each in sources:
        names.append(f"log {len(logs) + 1}" if isinstance(each, Log) else str(each))
        progress(f"reading {names[-1]}")
        logs.append(each if isinstance(each, Log) else read_log(each, task.columns, **reading))
        if logs[-1].values.shape[1] != len(task.columns):
            raise InputError(f"the log must have the columns {', '.join(task.columns)}, and no others")
    return joined(logs, names)


def _period(stated: float | None, logged: float | None, notes: list[str]) -> float | None:
    if stated is None or logged is None:
        return stated or logged
    ratio = max(stated / logged, logged / stated)
    if ratio > 1 + SAME_PERIOD:
        if not np.isclose(ratio, TIME_UNITS, rtol=SAME_PERIOD).any():
            raise InputError(
                f"the task has dt = {stated:g}, but the log has a row every {logged:g}. The controller must "
                "run at the log's rate: leave dt out, or resample the log"
            )
        notes.append(f"dt = {stated:g} is taken to be the log's step of {logged:g}, in another unit of time")
    return stated


def _time_unit(outline: Problem, log: Log, dt: float | None) -> str | None:
    """The unit of the period: the task's for its own dt, and the log's for one that is the log's step."""
    is_logged = dt is not None and log.dt is not None and abs(dt / log.dt - 1) <= SAME_PERIOD
    if outline.dt is None:
        return log.time_unit or outline.time_unit
    return outline.time_unit or (log.time_unit if is_logged else None)
