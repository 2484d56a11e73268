"""The process that holds one copy of a simulator, and runs whole stretches of a linear controller on it."""

import os
import random
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.processes import end_with_parent
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.task import Task
from cclqr_gym.problem.filter import Filter

from .calls import Call, CallRecord
from .checked import CheckedSimulator
from .sources import make_simulator, short_name


@dataclass(frozen=True)
class Law:
    """u = push - K·[y; z], clipped to `limit`, where `memory` keeps z."""

    K: Array
    memory: Filter | None
    limit: Array | None


@dataclass(frozen=True)
class Stretch:
    """Steps of one episode, as rows: the inputs, and [y; z] after each. The last may have `ended` the episode.

    `age` counts the episode's steps so far.
    """

    inputs: Array
    known: Array
    ended: bool
    diverged: bool
    age: int
    seconds: float


class Copy:
    """What the parent may ask for."""

    simulator: CheckedSimulator

    def __init__(self, record: CallRecord) -> None:
        self.record, self.age = record, 0

    def open(self, source: str, task: Task, folder: Path) -> Array:
        self.simulator = CheckedSimulator(make_simulator(source, task, folder, self.record), task, short_name(source))
        return self.simulator.bounds

    def reset(self, seed: int) -> Array:
        # Many simulators draw from these streams and not from their own.
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        self.age = 0
        self.record.begin(Call.RESET)
        return self.simulator.reset(seed)[0]

    def run(self, law: Law, known: Array, pushes: Array) -> Stretch:
        """A step for each row of `pushes`, or fewer if the episode ends."""
        K, memory, step, begin, call = law.K, law.memory, self.simulator.step, self.record.begin, Call.STEP
        low, high = (-np.inf, np.inf) if law.limit is None else law.limit
        inputs, states, p = np.empty(pushes.shape), np.empty((len(pushes), len(known))), len(known)
        if memory is not None:
            p, remember = memory.G.shape[1], np.hstack([memory.G, memory.F])
        start = time.perf_counter()
        for t, push in enumerate(pushes):
            u = push - K.dot(known)
            inputs[t] = u = u if law.limit is None else np.minimum(np.maximum(u, low), high)
            if memory is not None and memory.handover is not None:
                states[t, p:] = memory.advance(known[p:], known[:p], u)
            elif memory is not None:  # the same, in fewer calls
                states[t, p:] = remember.dot(known) + memory.H.dot(u) + memory.drift
            begin(call)
            states[t, :p], diverged, ended, _ = step(u)
            known = states[t]
            if ended:
                break
        self.age += t + 1
        return Stretch(inputs[: t + 1], states[: t + 1], ended, diverged, self.age, time.perf_counter() - start)

    def close(self) -> None:
        self.record.begin(Call.CLOSE)
        with suppress(Exception):  # the work is done, whatever becomes of this
            self.simulator.env.close()


def serve(connection: Connection, parent: int, record: Path, cwd: Path | None) -> None:
    """Answer each request with its result, or with the error for the user."""
    end_with_parent(parent)
    os.dup2(2, 1)  # what a simulator prints must not mix with a command's JSON
    if cwd is not None:
        os.chdir(cwd)
    copy = Copy(CallRecord(record))
    with suppress(EOFError, OSError):
        while True:
            name, *arguments = connection.recv()
            try:
                result = getattr(copy, name)(*arguments)
            except InputError as error:
                result = error
            copy.record.begin(Call.NONE)
            connection.send(result)
