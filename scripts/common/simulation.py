"""The plant of a command that was given `--simulator`: a task, and running copies of the simulator."""

import hashlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cclqr_gym import InputError, InputWarning, Problem
from cclqr_gym.core.formatting import numbers
from cclqr_gym.problem.files.task import Task
from cclqr_gym.simulators.calls import Call, SlowCall
from cclqr_gym.simulators.checked import require_no_experiment
from cclqr_gym.simulators.sources import file_of, is_fmu, short_name

if TYPE_CHECKING:
    from cclqr_gym.sampling.pooled import PooledSampler

MAX_WORKERS = 16  # by default: each copy needs its own burn-in, so more would mostly add to that


class SimulatedTask:
    """A task with the source of its simulator, which only the command line gives. Nothing runs until it is opened."""

    def __init__(self, source: str, task: Task) -> None:
        if not is_fmu(source):
            require_no_experiment(task, short_name(source))
        self.source, self.task, outline = source, task, task.outline
        self.name, self.deltas, self.constraints = outline.name, outline.deltas, outline.constraints
        self.integral, self.simulator = task.integral, short_name(source)

    def with_delta(self, delta: Any) -> "SimulatedTask":
        return SimulatedTask(self.source, self.task.with_delta(delta))

    def to_dict(self) -> dict[str, Any]:
        """The task alone."""
        return self.task.to_dict()

    def digest(self) -> str:
        """What changes when the simulator's own file does."""
        file = file_of(self.source)
        return hashlib.sha256(file.read_bytes()).hexdigest() if file is not None and file.is_file() else ""


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class SlowCallLines:
    """Gives `say` a line for a slow call, and another each time that one of its kind has taken twice as long."""

    def __init__(self, say: Callable[[str], None], timeout: float | None) -> None:
        self._say, self._due = say, dict[Call, float]()
        self._ending = " (--timeout would limit it)" if timeout is None else f" (the timeout is {timeout:g} s)"

    def __call__(self, slow: SlowCall | None) -> None:
        if slow is not None and slow.seconds >= self._due.get(slow.call, 0):
            self._due[slow.call] = 2 * slow.seconds
            self._say(f"{slow}; it may be cut short" if slow.call is Call.CLOSE else f"{slow}{self._ending}")


class Simulation(SimulatedTask):
    """The same, with its worker processes, which work in `cwd`. `steps` counts those that found the operating input."""

    def __init__(
        self,
        simulated: SimulatedTask,
        workers: int | None,
        timeout: float | None = None,
        say: Callable[[str], None] = to_stderr,
        cwd: Path | None = None,
    ) -> None:
        from joblib import cpu_count

        from cclqr_gym.simulators.pool import SimulatorPool
        from cclqr_gym.simulators.process import Watch

        super().__init__(simulated.source, simulated.task)
        copies, watch = workers or min(cpu_count(), MAX_WORKERS), Watch(timeout, SlowCallLines(say, timeout))
        self.pool = SimulatorPool(self.source, self.task, copies, watch=watch, cwd=cwd)
        self.steps, self.notes = 0, list[str]()

    def __enter__(self) -> Self:
        try:
            self._try_out()
        except BaseException:
            self.pool.close()
            raise
        return self

    def __exit__(self, *error: Any) -> None:
        self.pool.close()

    @property
    def outline(self) -> Problem:
        """The task's names, weights and limits, on a stand-in plant."""
        return self.pool.objective.outline

    def sampler(self, history: int | None = None, seed: Any = 0) -> "PooledSampler":
        """For actors on a window, by default the task's."""
        from cclqr_gym.sampling.pooled import PooledSampler

        prior = self.pool.objective.prior()
        prior = prior.windowed(prior.default_history if history is None else history)
        return PooledSampler(self.pool, prior, prior.window(), seed)

    def _try_out(self) -> None:
        """A few steps, which show the simulator's speed, its faults, and whether it has noise."""
        from cclqr_gym.agents.common.start import untrained
        from cclqr_gym.certification.pilot import IDENTICAL_RUNS, repetitions

        self.pool.objective.warn()
        if self.task.disturbances and not is_fmu(self.source):
            _warn("the task's disturbances are ignored: only an FMU takes them, and an environment makes its own noise")
        sampler = self.sampler()
        of_runs, of_copies = repetitions(sampler, untrained(sampler.prior, sampler.prior.initial_gain, None, None))
        if of_runs:
            remedy = "Name its disturbance inputs in the task's disturbances, and give their law as noise"
            self.notes.append(IDENTICAL_RUNS)
            _warn(f"{IDENTICAL_RUNS}. {remedy if is_fmu(self.source) else 'Draw its noise from self.np_random'}")
        elif of_copies:
            _warn(f"every copy of {self.simulator} draws the same noise, so only one is run. Use self.np_random")
            self.pool.keep(1)

    def find_operating_input(self) -> None:
        """Where the task leaves it out. The experiment is always the same, so every command finds the same input."""
        from cclqr_gym.agents.sysid.operating_input import holding_input
        from cclqr_gym.simulators.objective import TaskObjective

        if not self.pool.objective.lacks_operating_input:
            return
        rest, self.steps = holding_input(self.sampler(), self.sampler)
        if rest is None:
            raise InputError(f"{self.steps:,} steps did not show which input holds the target; give operating_input")
        if (limit := self.outline.input_limit) is not None and (np.clip(rest, *limit) != rest).any():
            raise InputError(
                f"holding the target seems to take the input {numbers(rest)}, which is outside its limits. "
                "Choose another target, or give operating_input"
            )
        self.pool.objective = TaskObjective(self.task.with_operating_input(rest), self.pool.bounds, 0.0)
        _warn(f"the task has no operating_input; {self.steps:,} steps show that [{numbers(rest, 6)}] holds the target")


def _warn(note: str) -> None:
    warnings.warn(note, InputWarning, stacklevel=3)
