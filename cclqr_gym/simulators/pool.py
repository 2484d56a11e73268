"""Copies of a simulator, each in a process of its own, so that they use the cores and a crash can be reported."""

import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np
from joblib.externals.loky.backend import get_context

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.normals import generator
from cclqr_gym.core.processes import ONE_THREAD
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.files.task import Task
from cclqr_gym.problem.filter import Filter

from .checked import SimulatorError
from .objective import TaskObjective
from .sources import is_fmu, short_name
from .worker import Law, Stretch, serve

CLOSING_SECONDS = 2.0  # that a simulator gets to tidy up
TIMED_STRETCHES = 16  # the latest, whose median leaves out a slow first call


class _Worker:
    """The parent's end of one process."""

    def __init__(self, source: str, task: Task) -> None:
        self.source, self.task = source, task
        self._start()

    def _start(self) -> None:
        context = get_context("loky")  # unlike Python's own, it neither forks nor runs the main script again
        self._folder = tempfile.TemporaryDirectory(prefix="cclqr-", ignore_cleanup_errors=True)
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=serve, args=(theirs,), env=ONE_THREAD)
        self._process.start()
        theirs.close()
        self._resets, self._is_busy = 0, False
        self.ask("open", self.source, self.task, Path(self._folder.name))

    def ask(self, *request: Any) -> None:
        self._is_busy = True
        with suppress(OSError):  # `answer` reports a process that has died
            self.connection.send(request)

    def answer(self) -> Any:
        try:
            result = self.connection.recv()
        except (EOFError, OSError):
            self._process.join(CLOSING_SECONDS)
            status = f"status {code}" if (code := self._process.exitcode or 0) >= 0 else f"signal {-code}"
            raise SimulatorError(
                f"the simulator {short_name(self.source)} crashed its process, with {status}"
            ) from None
        self._is_busy = False
        if isinstance(result, InputError):
            raise result
        return result

    def finish_reset(self, seed: int) -> Array:
        """The answer to a reset. An FMU that leaks, or allows one instance in a process, gets a new process."""
        try:
            y = self.answer()
        except SimulatorError:
            if not (self._resets and is_fmu(self.source)):
                raise
            self.close()
            self._start()
            self.answer()
            self.ask("reset", seed)
            y = self.answer()
        self._resets += 1
        return y

    def close(self) -> None:
        if not self._is_busy:
            self.ask("close")
            with suppress(OSError):
                self.connection.poll(CLOSING_SECONDS)
        with suppress(OSError):
            self._process.terminate()
        self._process.join(CLOSING_SECONDS)
        self.connection.close()
        self._folder.cleanup()


class SimulatorPool:
    """`copies` of the simulator that `source` names, on a task. Each resets on the step that ends its episode."""

    def __init__(self, source: str, task: Task, copies: int, lam: Any = 0.0) -> None:
        self.name, self._workers = short_name(source), list[_Worker]()
        try:
            self._workers.extend(_Worker(source, task) for _ in range(copies))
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
        while self.copies > copies:
            self._workers.pop().close()

    def close(self) -> None:
        self.keep(0)

    def seed(self, seed: Any) -> None:
        """Choose the noise of the episodes from the next reset on."""
        self._streams = generator(seed).spawn(self.copies)

    def reset(self, memory: Filter | None = None) -> None:
        """Start new episodes, in which `memory` is kept beside the readings."""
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
                busy[self._workers[copy].connection] = copy

        for copy in range(self.copies):
            go_on(copy)
        while busy:
            stretch = self._workers[copy := busy.pop(wait(list(busy))[0])].answer()
            self.known[copy], self._before[copy] = stretch.known[-1], stretch.inputs[-1]
            self._paces.append(stretch.seconds / len(stretch.inputs))
            if stretch.ended:
                self._restart([copy])
            yield copy, taken[copy], stretch
            taken[copy] += len(stretch.inputs)
            go_on(copy)

    def _restart(self, copies: Any) -> None:
        seeds = {copy: int(self._streams[copy].integers(2**31)) for copy in copies}
        for copy, seed in seeds.items():
            self._workers[copy].ask("reset", seed)
        for copy, seed in seeds.items():
            y = self._workers[copy].finish_reset(seed)
            self.known[copy] = y if self.memory is None else np.r_[y, self.memory.start]
            self._before[copy] = self.objective.outline.operating_input
