"""Copies of a simulator, each in a process of its own, so that they use the cores and a crash can be reported."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.files.task import Task
from cclqr_gym.problem.filter import Filter

from .checked import DIVERGED, SimulatorError, SimulatorTimeout
from .objective import TaskObjective
from .process import Watch, Worker, close
from .sources import is_fmu, short_name
from .worker import Law, Stretch

TIMED_STRETCHES = 16  # the latest, whose median leaves out a slow first call


class _RunAtRest:
    """An FMU's run with no disturbances and no feedback, which is taken only as far as it is asked about.

    An FMU does not say why it ends its own run. If this run ends on the very same step, then its time was up, as at
    the end of its weather. Any other end depends on what the controller did, and so may be the plant's failure.
    """

    def __init__(self, source: str, task: Task, rest: Array, watch: Watch, cwd: Path | None) -> None:
        self.worker = Worker(source, replace(task, disturbances=(), noise=None), watch, cwd)
        self._law, self._rest = Law(np.zeros((len(rest), task.outline.n)), None, None), rest
        self._age, self._is_over, self._has_ended = 0, False, False

    def ends_at(self, age: int) -> bool:
        try:
            if not (self._age or self._is_over):
                self.worker.answer()
                self.worker.ask("reset", 0)
                self.worker.answer()
            if self._age < age and not self._is_over:
                pushes = np.tile(self._rest, (age - self._age, 1))
                self.worker.ask("run", self._law, np.zeros(self._law.K.shape[1]), pushes)
                stretch = self.worker.answer()
                self._age, self._is_over, self._has_ended = stretch.age, stretch.ended, _ends_itself(stretch)
        except SimulatorTimeout:
            raise
        except SimulatorError:  # a plant may be unable to run without feedback
            self._is_over = True
        return self._has_ended and self._age == age


def _ends_itself(stretch: Stretch) -> bool:
    """Whether the simulator terminated, where no measurement or input had run away."""
    return stretch.diverged and math.hypot(*stretch.known[-1], *stretch.inputs[-1]) < DIVERGED


class SimulatorPool:
    """`copies` of the simulator that `source` names, on a task. Each resets on the step that ends its episode.

    They work in `cwd`, or else where this process does, and `watch` times their calls.
    """

    def __init__(
        self, source: str, task: Task, copies: int, lam: Any = 0.0, watch: Watch | None = None, cwd: Path | None = None
    ) -> None:
        self.name, self.watch, self._workers = short_name(source), watch or Watch(), list[Worker]()
        self._source, self._cwd = source, cwd
        self._at_rest: _RunAtRest | None = None
        try:
            self._workers.extend(Worker(source, task, self.watch, cwd) for _ in range(copies))
            self.bounds = [worker.answer() for worker in self._workers][0]
            self.objective = TaskObjective(task, self.bounds, lam)
        except BaseException:
            self.close()
            raise
        self._paces: deque[float] = deque(maxlen=TIMED_STRETCHES)
        self.seed(None)

    @property
    def copies(self) -> int:
        return len(self._workers)

    @property
    def speed(self) -> float:
        """The steps a second of all the copies together, once they have run."""
        return self.copies / max(float(np.quantile(self._paces, 0.5, method="lower")), 1e-9)

    def keep(self, copies: int) -> None:
        """End the other copies."""
        self._workers, others = self._workers[:copies], self._workers[copies:]
        close(others)

    def close(self) -> None:
        if self._at_rest is not None:
            self._workers.append(self._at_rest.worker)
            self._at_rest = None
        self.keep(0)

    def seed(self, seed: Any) -> None:
        """Choose the noise of the episodes from the next reset on."""
        self._streams = generator(seed).spawn(self.copies)

    def reset(self, memory: Filter | None = None) -> None:
        """Start new episodes, in which `memory` is kept beside the measurements."""
        self.memory, outline = memory, self.objective.outline
        self.known = np.empty((self.copies, outline.n + (0 if memory is None else memory.size)))
        self._before = np.empty((self.copies, outline.m))
        self._restart(range(self.copies))

    def run(self, K: Array, pushes: Array, limit: Array | None) -> Rollout:
        """Steps of u = push - K·[y; z], clipped to `limit`, for `pushes` of the shape inputs × steps × copies."""
        (_, steps, copies), p = pushes.shape, self.objective.outline.n
        states, after = np.empty((K.shape[1], steps + 1, copies)), np.empty((K.shape[1], steps, copies))
        inputs, (done, diverged, never) = np.empty(pushes.shape), np.zeros((3, steps, copies), dtype=bool)
        states[:, 0], first = self.known.T, self._before.T.copy()
        for copy, start, stretch in self._stretches(Law(K, self.memory, limit), pushes):
            end = start + len(stretch.inputs)
            inputs[:, start:end, copy], after[:, start:end, copy] = stretch.inputs.T, stretch.known.T
            states[:, start + 1 : end + 1, copy] = stretch.known.T
            states[:, end, copy] = self.known[copy]
            done[end - 1, copy], diverged[end - 1, copy] = stretch.ended, stretch.diverged
        rest = self.objective.outline.operating_input[:, None, None]
        before = np.concatenate([first[:, None], np.where(done, rest, inputs)[:, :-1]], axis=1)
        columns = (each.reshape(len(each), -1) for each in (states[:p, :-1], before, inputs, after[:p]))
        rewards, costs, violations = self.objective.judge(*columns)
        rewards, costs, violations = (each.reshape(-1, steps, copies) for each in (rewards, costs, violations))
        return Rollout(states, inputs, rewards[0], done, after[:, done], never, diverged, costs[0], violations)

    def _stretches(self, law: Law, pushes: Array) -> Iterator[tuple[int, int, Stretch]]:
        """Each stretch as it arrives, with its copy and its first step. That copy is then ready for its next."""
        taken, busy = [0] * self.copies, {}

        def go_on(copy: int) -> None:
            if taken[copy] < pushes.shape[1]:
                self._workers[copy].ask("run", law, self.known[copy], pushes[:, taken[copy] :, copy].T)
                busy[self._workers[copy]] = copy

        for copy in range(self.copies):
            go_on(copy)
        while busy:
            copy = busy.pop(worker := self.watch.first_done(list(busy)))
            stretch = worker.receive()
            if self._is_out_of_time(stretch):
                stretch = replace(stretch, diverged=False)
            self.known[copy], self._before[copy] = stretch.known[-1], stretch.inputs[-1]
            self._paces.append(stretch.seconds / len(stretch.inputs))
            if stretch.ended:
                self._restart([copy])
            yield copy, taken[copy], stretch
            taken[copy] += len(stretch.inputs)
            go_on(copy)

    def _is_out_of_time(self, stretch: Stretch) -> bool:
        if not (_ends_itself(stretch) and is_fmu(self._source)):
            return False
        if self._at_rest is None:
            rest = self.objective.outline.operating_input
            self._at_rest = _RunAtRest(self._source, self.objective.task, rest, self.watch, self._cwd)
        return self._at_rest.ends_at(stretch.age)

    def _restart(self, copies: Any) -> None:
        seeds = {copy: int(self._streams[copy].integers(2**31)) for copy in copies}
        for copy, seed in seeds.items():
            self._workers[copy].ask("reset", seed)
        for copy, seed in seeds.items():
            y = self._workers[copy].finish_reset(seed)
            self.known[copy] = y if self.memory is None else np.r_[y, self.memory.start]
            self._before[copy] = self.objective.outline.operating_input
