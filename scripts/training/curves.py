"""Where a run's log goes: into memory, for pictures and progress, and into a TensorBoard file."""

import os
import time
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter

MAX_ROWS = 2000  # more than a picture has pixels across


class Curves(KVWriter):
    """Keeps the logged rows, thinned evenly so that memory does not grow with the run."""

    def __init__(self, rows: list[dict[str, float]] | None = None) -> None:
        self.rows = rows or []
        self.latest: dict[str, float] = {}

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
        if "rollout/return" not in key_values:  # a step that was taken back
            return
        self.latest = {key: float(value) for key, value in key_values.items() if not key.startswith("time/")}
        if not self.rows or step >= self.rows[-1]["steps"] * (1 + 1 / MAX_ROWS):
            self.rows.append(self.latest | {"steps": step})
        if len(self.rows) > MAX_ROWS:
            self.rows = self.rows[::2]

    def close(self) -> None:
        """There is nothing to release."""

    def for_picture(self) -> dict[str, Any] | None:
        """The series that `summary` draws."""
        if not self.rows:
            return None
        risks = [[value for key, value in row.items() if key.startswith("rollout/risk")] for row in self.rows]
        return {
            "steps": [r["steps"] for r in self.rows],
            "cost": [r["rollout/cost"] for r in self.rows],
            "risk": risks,
        }


class EventFile(KVWriter):
    """TensorBoard events, written at once. SB3's writer uses a thread, where a full disk would go unreported.

    TensorBoard is told to drop what an interrupted run logged from `first_step` on.
    """

    def __init__(self, path: Path, first_step: int) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path
        self._append(Event(file_version="brain.Event:2"))
        self._append(Event(step=first_step, session_log=SessionLog(status=SessionLog.START)))

    @staticmethod
    def new_name() -> str:
        """A name that TensorBoard reads after those of earlier files."""
        return f"events.out.tfevents.{time.time_ns()}.{os.getpid()}"

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
        event = Event(step=step)
        for key, value in key_values.items():
            if "tensorboard" not in key_excluded[key]:
                event.summary.value.add(tag=key, simple_value=float(value))
        self._append(event)

    def close(self) -> None:
        """The file is open only while it is written."""

    def _append(self, event: Event) -> None:
        event.wall_time = time.time()
        try:
            with self.path.open("ab") as file:
                RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None
