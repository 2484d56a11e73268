"""Where a run's log goes: into memory, for pictures and progress, and into a TensorBoard file."""

import os
import time
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from cclqr_gym.core.storage import when_free

MAX_ROWS = 2000  # more than a picture has pixels across
NOT_KEPT = ("time/", "reference/")  # the first differ between equal runs, and the second are constants


class Curves(KVWriter):
    """Keeps the logged rows, thinned evenly so that memory does not grow with the run."""

    def __init__(self, rows: list[dict[str, float]] | None = None) -> None:
        self.rows = rows or []
        self.latest: dict[str, float] = {}

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
        if "rollout/return" not in key_values:  # a step that was taken back, or the delivered controller's figures
            return
        self.latest = {key: float(value) for key, value in key_values.items() if not key.startswith(NOT_KEPT)}
        if not self.rows or step >= self.rows[-1]["steps"] * (1 + 1 / MAX_ROWS):
            self.rows.append(self.latest | {"steps": step})
        if len(self.rows) > MAX_ROWS:
            self.rows = self.rows[::2]

    def close(self) -> None:
        """There is nothing to release."""

    def for_picture(self) -> dict[str, Any] | None:
        """The series that `summary` draws."""
        is_expected = any("expected/cost" in row for row in self.rows)
        if not (rows := [row for row in self.rows if "expected/cost" in row or not is_expected]):
            return None
        costs, risks = zip(*map(cost_and_risk, rows), strict=True)
        kind = "as expected" if is_expected else "while exploring"
        return {"steps": [row["steps"] for row in rows], "cost": costs, "risk": risks, "kind": kind}


def cost_and_risk(row: dict[str, float]) -> tuple[float, list[float]]:
    """What the learner expects of its controller, if it logs that, or else what its rollouts met."""
    group = "expected" if "expected/cost" in row else "rollout"
    return row[f"{group}/cost"], [value for key, value in row.items() if key.startswith(f"{group}/risk")]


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

    def add_summary(self, summary: Summary) -> None:
        """Write what is not a curve, as TensorBoard's own `FileWriter` does."""
        self._append(Event(summary=summary))

    def close(self) -> None:
        """The file is open only while it is written."""

    def _append(self, event: Event) -> None:
        event.wall_time = time.time()
        try:
            with when_free(lambda: self.path.open("ab")) as file:
                RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None
