"""From a measured log and a task to a complete problem, and on to a controller."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from . import robust
from .errors import InputError
from .identification import HeldOut, Model, held_out
from .logs import Log, read_log
from .noise import Recorded
from .problem import Problem
from .set_point import set_point
from .task import TaskSource, load_task
from .validation import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Log", "fit"]

# The numbers kept as the problem's noise: a file of a few megabytes, which every command loads quickly.
MAX_NOISE_VALUES = 200_000
# The ratios between units of time, in which a task and its log may differ.
TIME_UNITS = (1e3, 1e6, 1e9, 60, 3600, 86400, 24, 1440)
SHOWN_ROWS = 200


@dataclass(frozen=True)
class Fit:
    """The identified `problem`, the `model` behind it, its `held_out` test, and warnings for the user."""

    problem: Problem
    model: Model
    held_out: HeldOut
    notes: tuple[str, ...]

    def design(self, *, affine: bool = False, confidence: float | str = 0.95, seed: int = 0) -> robust.Design:
        """A controller that keeps each delta on the true plant with the given confidence."""
        return robust.design(self.problem, self.model, affine=affine, confidence=confidence, seed=seed)

    def figure(self) -> "Figure":
        """For the first few states, the held-out predictions and the residuals' autocorrelation."""
        from . import plots

        model, rows = self.model, self.held_out.rows[:SHOWN_ROWS]
        shown = self.problem.states[: plots.MAX_PANELS]
        figure, grid = plots.new_figure(len(shown), 2, size=(5.6, 3.2 if len(shown) == 1 else 2.4))
        figure.suptitle(plots.literal(f"{self.problem.name}: held-out predictions, and residuals"))
        correlation, lines = model.autocorrelation, model.log.lines[rows]
        chance = 2 / np.sqrt(len(model.residuals))
        for i, (name, left, right) in enumerate(zip(shown, grid[::2], grid[1::2], strict=True)):
            left.plot(lines, model.log.values[rows, i], color="0.7", linewidth=3, label="measured")
            for (steps, x), colour in zip(self.held_out.predicted.items(), (plots.BLUE, plots.ORANGE), strict=False):
                label = f"{steps} step{'s' * (steps > 1)} ahead"
                left.plot(lines, x[:SHOWN_ROWS, i], color=colour, linewidth=1, label=label, zorder=4 - (steps > 1))
            left.set_ylabel(plots.literal(name))
            right.axhspan(-chance, chance, color=plots.SKY, alpha=0.4, linewidth=0, label="chance (95 %)")
            right.bar(np.arange(1, len(correlation) + 1), correlation[:, i], color=plots.BLUE, width=0.5)
            right.set_ylabel("autocorrelation")
            right.locator_params(axis="x", integer=True)
        for axes in grid[:2]:
            axes.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98))
        grid[-2].set_xlabel("line of the log")
        grid[-1].set_xlabel("lag (steps)")
        return figure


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
    notes = [*wanted.notes, *log.notes, *model.doubts()]
    if (worse := test.error[1] / model.error).max() > 2:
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
    if ratio > 1.05:
        if not np.isclose(ratio, TIME_UNITS, rtol=0.05).any():
            raise InputError(
                f"the task has dt = {stated:g}, but the log has a row every {logged:g}. The controller must "
                "run at the log's rate: leave dt out, or resample the log"
            )
        notes.append(f"dt = {stated:g} is taken to be the log's step of {logged:g}, in another unit of time")
    return stated
