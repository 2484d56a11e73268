"""The parent's end of a worker: start it, wait for it no longer than a call may take, and end it."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from joblib.externals.loky.backend import get_context

from cclqr_gym.core import processes
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.task import Task

from .calls import CallRecord, SlowCall
from .checked import SimulatorError, SimulatorTimeout
from .sources import is_fmu, short_name
from .worker import serve

CLOSING_SECONDS = 2.0  # that a simulator gets to tidy up
SLOW_SECONDS = 5.0  # after which a call is named, or after half of the timeout
LOOKS = 10  # at the workers, in the time that makes a call slow


@dataclass
class Watch:
    """How long one call may take, and what to `show` a slow one to. That gets None once the call is over."""

    timeout: float | None = None
    show: Callable[[SlowCall | None], None] = lambda call: None

    def first_done(self, workers: Sequence["Worker"]) -> "Worker":
        """Wait until one of them has an answer, or has died."""
        timeout = self.timeout or math.inf
        slow, connections = min(SLOW_SECONDS, timeout / 2), {worker.connection: worker for worker in workers}
        shown = None
        try:
            while True:
                ready = [connections[each] for each in wait(list(connections), slow / LOOKS)]
                # A program that a dead worker started may still hold its pipe open.
                ready = ready or [worker for worker in workers if not worker.is_alive()]
                longest = max((worker.current_call() for worker in workers), key=lambda call: call.seconds)
                if longest.seconds >= slow or shown:
                    self.show(shown := longest if longest.seconds >= slow else None)
                if longest.seconds >= timeout:
                    raise SimulatorTimeout(
                        f"the simulator {longest.simulator} did not finish {longest.call} within the --timeout of "
                        f"{timeout:g} s"
                    )
                if ready:
                    return ready[0]
        finally:
            if shown:
                self.show(None)


class Worker:
    """One copy of a simulator, in a process that works in `cwd`. Its first answer is the bounds of its actions."""

    def __init__(self, source: str, task: Task, watch: Watch, cwd: Path | None = None) -> None:
        self.source, self.name, self._task, self._watch, self._cwd = source, short_name(source), task, watch, cwd
        self._start()

    def _start(self) -> None:
        context = get_context("loky")  # unlike Python's own, it neither forks nor runs the main script again
        self._folder = tempfile.TemporaryDirectory(prefix="cclqr-", ignore_cleanup_errors=True)
        folder = Path(self._folder.name).resolve()
        self._record = CallRecord(folder / "call")
        self.connection, theirs = context.Pipe()
        with processes.allowing_children():
            arguments = theirs, os.getpid(), folder / "call", self._cwd
            self._process = context.Process(target=serve, args=arguments, env=processes.ONE_THREAD)
            self._process.start()
        theirs.close()
        self._resets, self._is_busy = 0, False
        self.ask("open", self.source, self._task, folder)

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def current_call(self) -> SlowCall:
        return SlowCall(self.name, *self._record.read())

    def ask(self, *request: Any) -> None:
        self._is_busy = True
        with suppress(OSError):  # `answer` reports a process that has died
            self.connection.send(request)

    def answer(self) -> Any:
        return self._watch.first_done([self]).receive()

    def receive(self) -> Any:
        """The answer of a worker that is done."""
        try:
            if not self.connection.poll():
                raise EOFError
            result = self.connection.recv()
        except (EOFError, OSError):
            self._process.join(CLOSING_SECONDS)
            status = f"status {code}" if (code := self._process.exitcode or 0) >= 0 else f"signal {-code}"
            raise SimulatorError(f"the simulator {self.name} crashed its process, with {status}") from None
        self._is_busy = False
        if isinstance(result, InputError):
            raise result
        return result

    def finish_reset(self, seed: int) -> Array:
        """The answer to a reset. An FMU that leaks, or allows one instance in a process, gets a new process."""
        try:
            y = self.answer()
        except SimulatorError as error:
            if isinstance(error, SimulatorTimeout) or not (self._resets and is_fmu(self.source)):
                raise
            close([self])
            self._start()
            self.answer()
            self.ask("reset", seed)
            y = self.answer()
        self._resets += 1
        return y

    def _end(self) -> None:
        if self.connection.closed:  # a new process failed to start in its place
            return
        if self.is_alive():
            processes.kill(self._process.pid)
        self._process.join(CLOSING_SECONDS)
        self.connection.close()
        self._record.close()  # Windows removes no file that is mapped
        self._folder.cleanup()


def close(workers: Sequence[Worker]) -> None:
    """End them. The work is done by now, so a simulator that does not close in time is named, but is no error."""
    idle = [worker for worker in workers if not (worker._is_busy or worker.connection.closed)]
    try:
        for worker in idle:
            worker.ask("close")
        for worker in idle:
            watch = worker._watch
            with suppress(SimulatorTimeout, OSError):
                Watch(min(watch.timeout or math.inf, CLOSING_SECONDS), watch.show).first_done([worker])
    finally:
        for worker in workers:
            worker._end()
