"""What every worker process needs, on Linux, macOS and Windows alike."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

# The last is for Apple's Accelerate, which NumPy uses on macOS and which threadpoolctl cannot reach.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Each worker holds a Python of 100 MB or more. Those that wait on another program may well outnumber the cores.
WORKERS_ANYWHERE, WORKERS_PER_CORE = 64, 4
WORKERS_ON_WINDOWS = 60  # it waits for at most 63 handles at once, and a process pool has some of its own


def most_workers() -> int:
    """The limit on the worker processes of one command."""
    if sys.platform == "win32":
        return WORKERS_ON_WINDOWS
    return max(WORKERS_ANYWHERE, WORKERS_PER_CORE * (os.cpu_count() or 1))


def end_with_parent(parent: int) -> None:
    """Leave Ctrl-C to the process of that id, and do not outlive it if it is killed.

    `os.getppid` would not do: on Windows it never changes, and in a virtual environment there it names a launcher.
    """

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)  # which is not taken in by a later process with the same id
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        _kill_descendants(psutil.Process())
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def kill(pid: int) -> None:
    """End a process whatever signals it ignores, and any programs that it has started."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        _kill_descendants(process)
        process.kill()


def _kill_descendants(process: psutil.Process) -> None:
    for child in process.children(recursive=True):
        with suppress(psutil.Error):
            child.kill()


@contextmanager
def allowing_children() -> Iterator[None]:
    """Let a daemonic process, such as a worker of Dask's, start others.

    Python forbids it because they would be orphaned, which those that `end_with_parent` are not.
    """
    process = multiprocessing.current_process()
    was_daemonic, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was_daemonic
