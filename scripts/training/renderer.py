"""Draw a run's picture in another process, which loads Matplotlib on a spare core while this one trains."""

import os
import pickle
import subprocess
import sys
import warnings
from contextlib import suppress
from typing import IO, Any, Self

from cclqr_gym import Controller, InputWarning, Problem
from cclqr_gym.core.processes import ONE_THREAD, end_with_parent


class BackgroundRenderer:
    """It only saves time. Where it would not, or where anything goes wrong, `picture` is None."""

    def __init__(self, problem: Any) -> None:
        from joblib import cpu_count

        self.process: subprocess.Popen[bytes] | None = None
        if isinstance(problem, Problem) and "matplotlib" not in sys.modules and cpu_count() > 1:
            with suppress(OSError):
                pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(os.getpid())], env=ONE_THREAD | os.environ, **pipes
                )
            self._send(problem)

    def begin(self, controller: Controller, curves: Any) -> None:
        self._send((controller, curves))

    def picture(self) -> bytes | None:
        """The PNG, once it is drawn."""
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            return pickle.load(self.process.stdout) if self.process and self.process.stdout else None
        return None

    def _send(self, message: Any) -> None:
        with suppress(OSError):
            if self.process and self.process.stdin:
                _write(self.process.stdin, message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self.process:
            with suppress(OSError), self.process:
                self.process.kill()


def _write(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _render_when_asked() -> None:
    end_with_parent(int(sys.argv[1]))
    problem = pickle.load(sys.stdin.buffer)
    from cclqr_gym.core.figures import render
    from cclqr_gym.scripts.runs.summary import summary

    warnings.simplefilter("error", InputWarning)  # the command then draws it again, and tells its user
    render(summary(problem, Controller.from_design(problem)))  # which loads the fonts and the compiled code
    _write(sys.stdout.buffer, render(summary(problem, *pickle.load(sys.stdin.buffer))))


if __name__ == "__main__":
    _render_when_asked()
