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
    """Steps of one episode, as rows: the inputs, and [y; z] after each. The last may have `ended` the episode."""

    inputs: Array
    known: Array
    ended: bool
    diverged: bool
    seconds: float


class Copy:
    """What the parent may ask for."""

    simulator: CheckedSimulator

    def open(self, source: str, task: Task, folder: Path) -> Array:
        self.simulator = CheckedSimulator(make_simulator(source, task, folder), task, short_name(source))
        return self.simulator.bounds

    def reset(self, seed: int) -> Array:
        # Many simulators draw from these streams and not from their own.
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        return self.simulator.reset(seed)[0]

    def run(self, law: Law, known: Array, pushes: Array) -> Stretch:
        """A step for each row of `pushes`, or fewer if the episode ends."""
        K, memory, step = law.K, law.memory, self.simulator.step
        low, high = (-np.inf, np.inf) if law.limit is None else law.limit
        inputs, states, p = np.empty(pushes.shape), np.empty((len(pushes), len(known))), len(known)
        if memory is not None:
            p, remember = memory.G.shape[1], np.hstack([memory.G, memory.F])
        start = time.perf_counter()
        for t, push in enumerate(pushes):
            u = push - K.dot(known)
            inputs[t] = u = u if law.limit is None else np.minimum(np.maximum(u, low), high)
            if memory is not None:
                states[t, p:] = remember.dot(known) + memory.H.dot(u) + memory.drift
            states[t, :p], diverged, ended, _ = step(u)
            known = states[t]
            if ended:
                break
        return Stretch(inputs[: t + 1], states[: t + 1], ended, diverged, time.perf_counter() - start)

    def close(self) -> None:
        with suppress(Exception):  # the work is done, whatever becomes of this
            self.simulator.env.close()


def serve(connection: Connection) -> None:
    """Answer each request with its result, or with the error for the user."""
    end_with_parent()
    os.dup2(2, 1)  # what a simulator prints must not mix with a command's JSON
    copy = Copy()
    with suppress(EOFError, OSError):
        while True:
            name, *arguments = connection.recv()
            try:
                connection.send(getattr(copy, name)(*arguments))
            except InputError as error:
                connection.send(error)
