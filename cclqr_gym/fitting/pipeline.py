"""From a measured log and a task to a complete problem, and on to a controller."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.task import TaskSource, load_task
from cclqr_gym.problem.noise import Recorded
from cclqr_gym.tables.logs import Log, read_log

from . import tightening
from .identification import HeldOut, Model, held_out
from .set_point import set_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The numbers kept as the problem's noise: a file of a few megabytes, which every command loads quickly.
MAX_NOISE_VALUES = 200_000
# The ratios between units of time, in which a task and its log may differ.
TIME_UNITS = (1e3, 1e6, 1e9, 60, 3600, 86400, 24, 1440)
# A stated period within this share of the log's is the same, up to a clock's drift and rounding.
SAME_PERIOD = 0.05
# Held-out errors this many times the residuals are more than sampling would give.
OVERFITTED = 2


@dataclass(frozen=True)
class Fit:
    """The identified `problem`, the `model` behind it, its `held_out` test, and warnings for the user."""

    problem: Problem
    model: Model
    held_out: HeldOut
    notes: tuple[str, ...]

    def design(self, *, affine: bool = False, confidence: float | str = 0.95, seed: int = 0) -> tightening.Design:
        """A controller that keeps each delta on the true plant with the given confidence."""
        return tightening.design(self.problem, self.model, affine=affine, confidence=confidence, seed=seed)

    def figure(self) -> "Figure":
        """The picture of the model's tests."""
        from .figure import fit_figure

        return fit_figure(self.problem, self.model, self.held_out)


def fit(log: str | PathLike[str] | Log, task: TaskSource, *, delta: Any = None, **reading: Any) -> Fit:
    """Identify the plant behind a log.

    Args:
        log: A file, or a `Log` whose columns are the task's states, inputs and disturbances in that order.
        task: A problem file without A, B and noise, or a mapping with its keys.
        delta: Replaces the task's own deltas.
        reading: The options of `read_log`.
    """
    wanted = load_task(task, delta)
    outline = wanted.outline
    log = log if isinstance(log, Log) else read_log(log, wanted.columns, **reading)
    if log.values.shape[1] != len(wanted.columns):
        raise InputError(f"the log must have the columns {', '.join(wanted.columns)}, and no others")
    model = Model(log, wanted.columns, outline.n, outline.m)
    test = held_out(model)
    notes = [*wanted.notes, *log.notes, *model.warnings()]
    if (worse := test.error[1] / model.error).max() > OVERFITTED:
        notes.append(
            f"{outline.states[worse.argmax()]!r} is predicted {worse.max():.2g} times worse on the "
            "held-out rows than on the rest: the plant changed, is not linear, or was excited only late"
        )
    if wanted.disturbances:
        notes.append(
            "the measured disturbances count as noise. This controller allows for their order in time; "
            "other commands draw the noise independently, and understate the risk if they change slowly"
        )
    target, operating_input, drift = set_point(wanted, model, notes)
    dt = _period(outline.dt, log.dt, notes)
    try:
        problem = outline.replace(
            A=model.A,
            B=model.B,
            noise=Recorded(_kept(model.noise) + drift),
            target=target,
            operating_input=operating_input,
            initial_gain=wanted.initial_gain,
            dt=dt,
            time_unit=_time_unit(outline, log, dt),
        )
    except InputError as error:
        raise InputError(f"on the fitted plant, {error}") from None
    return Fit(problem, model, test, tuple(notes))


def _kept(noise: Array) -> Array:
    """The noise with no mean. Of a long record, a random part: a regular one could follow a cycle."""
    if noise.size > MAX_NOISE_VALUES:
        rows = np.random.default_rng(0).choice(len(noise), MAX_NOISE_VALUES // noise.shape[1], replace=False)
        noise = noise[np.sort(rows)]
    return noise - noise.mean(axis=0)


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
