"""What happens beside a `train` run: the progress display, and checkpoints."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from stable_baselines3.common.callbacks import BaseCallback

from cclqr_gym.core.errors import FileInUseError
from cclqr_gym.core.formatting import duration, numbers, percent
from cclqr_gym.scripts.runs import checkpoints
from cclqr_gym.simulators.calls import SlowCall
from cclqr_gym.simulators.pool import SimulatorPool

from .curves import Curves, cost_and_risk
from .learners import Settings

CHECKPOINT_SECONDS = 1.0  # no more work than this is worth losing
CHECKPOINT_SHARE = 0.03  # of the time, at most
LINES = 5  # of progress, where there is no terminal
LINE_GROWTH = 1.2  # in overtime they thin out, so that a long run prints only a few more
TIMED_UPDATES, TIMED_SHARE = 5, 0.02  # that give the time left, if they took this share of the steps
OVERTIME = 1.1  # of the budget, which the last batch alone does not reach
CHECKS, MIN_CHECKED = 2.5, 10_000  # the checks take about this multiple of the budget, or of so many steps


class ProgressCallback(BaseCallback):
    """Shows a bar on a terminal, or a line for each fifth of the run elsewhere, and saves between updates.

    With the `pool` of a simulator it shows the time left too, and any call that is slow.
    """

    def __init__(self, folder: Path, curves: Curves, settings: Settings, pool: SimulatorPool | None) -> None:
        super().__init__()
        self.folder, self.curves, self.pool = folder, curves, pool
        self.total = total = settings.budget()
        self.most_checks = settings.test_steps or CHECKS * max(total, MIN_CHECKED)
        columns = BarColumn(20), TextColumn("{task.fields[status]}", markup=False), TimeElapsedColumn()
        self.progress = Progress(*columns, console=Console(), transient=True, disable=not Console().is_terminal)
        self._status = "starting (the first run compiles for a few seconds)"
        self._task = self.progress.add_task("", total=total, status=self._status)
        self._next_save, self._next_line = 0.0, total / LINES
        self._unprinted = ""  # the latest line, for a run that ends before its first is due
        self._marks: deque[tuple[float, int]] = deque(maxlen=TIMED_UPDATES)

    @contextmanager
    def displayed(self) -> Iterator[None]:
        """While there is a bar, a slow call is named on it, and not in lines of its own."""
        with self.progress:
            if self.pool is None or self.progress.disable:
                yield
                return
            before, self.pool.watch.show = self.pool.watch.show, self._show
            try:
                yield
            finally:
                self.pool.watch.show = before

    def _show(self, slow: SlowCall | None = None) -> None:
        self.progress.update(self._task, status=str(slow or self._status), refresh=slow is not None)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        if (start := time.monotonic()) >= self._next_save:
            with suppress(FileInUseError):  # as under a backup. The one before is still there, and another will follow
                checkpoints.save(self.folder, self.model, self.curves.rows)
            self._next_save = start + max(CHECKPOINT_SECONDS, (time.monotonic() - start) / CHECKPOINT_SHARE)

    def _on_rollout_end(self) -> None:
        steps, latest = self.model.num_timesteps, self.curves.latest
        if not latest:
            return
        cost, risk = cost_and_risk(latest)
        lam = [value for key, value in latest.items() if key.startswith("multiplier/lam")]
        status = f"{steps:>11,} steps  cost {cost:<8.5g} risk {percent(risk, 3)}"
        status += f"  lam {numbers(lam, 3)}" if lam else ""
        status += "  (not converged yet)" if steps > OVERTIME * self.total else ""
        if self.pool is not None and steps < self.total:
            status += f"  about {duration((self.total - steps) / self._speed(steps, self.pool))} left"
        self._status = status
        self.progress.update(self._task, completed=steps, total=max(self.total, 1.01 * steps), status=status)
        self._unprinted = status if steps < self.total / LINES else ""
        if self.progress.disable and steps >= self._next_line:
            print(status, flush=True)
            self._next_line = max(self._next_line + self.total / LINES, LINE_GROWTH * steps)

    def _speed(self, steps: int, pool: SimulatorPool) -> float:
        """That of the latest updates, once they are long enough for the learner's own work not to dominate."""
        self._marks.append((time.perf_counter(), steps))  # Windows' monotonic clock can stand still for 16 ms
        (then, before), now = self._marks[0], self._marks[-1][0]
        return (steps - before) / (now - then) if steps - before > TIMED_SHARE * self.total else pool.speed

    def _on_training_end(self) -> None:
        if self.progress.disable and self._unprinted:
            print(self._unprinted, flush=True)
        status = "checking the controller on fresh simulation"
        if self.pool is not None:
            status += f", for up to about {duration(self.most_checks / self.pool.speed)}"
            if self.progress.disable:
                print(status, flush=True)
        self._status = status
        self._show()
