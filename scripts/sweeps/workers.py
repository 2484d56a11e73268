"""Run the jobs that are missing from a folder, on this machine's cores or on a Dask cluster."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

from joblib.externals import loky

from cclqr_gym import InputError, Problem
from cclqr_gym.core.processes import ONE_THREAD, end_with_parent, most_workers
from cclqr_gym.core.storage import plain, read_json, write_json
from cclqr_gym.scripts.common.simulation import SimulatedTask
from cclqr_gym.scripts.runs.output import OutputFolder

from . import shipping
from .jobs import FIRST_RELEASE, FORMAT, Job, Launch, run_job

LISTED = 8  # of the files that are sent

Tasks = dict[str, tuple[Any, ...]]
Finished = Iterator[tuple[str, dict[str, Any]]]


def run_jobs(
    problem: Problem | SimulatedTask,
    jobs: Sequence[Job],
    output: OutputFolder,
    workers: int | None,
    scheduler: str | None,
    timeout: float | None = None,
) -> list[dict[str, Any]]:
    """Each job's result, in order. Results are stored as they arrive. Failures are not, and so are tried again.

    A result's file is named after a digest, so no file of the user's can have its name.
    """
    folder = output.path / "results"
    output.require_folders([folder.name])
    content, launch = plain(problem.to_dict()), None
    if isinstance(problem, SimulatedTask):
        content = {"task": content, "simulator": problem.source, "digest": problem.digest()}
        launch = Launch(shipping.code_digest(problem.source, Path.cwd()), timeout)
        launch = launch._replace(say=_to_client) if scheduler else launch
    keys = [job.key(content) for job in jobs]
    named = dict(zip(keys, jobs, strict=True))
    results = {key: found for key in named if (found := _stored(folder / f"{key}.json", launch))}
    missing = [key for key in named if key not in results]
    tasks = {key: (content, named[key].model_dump(), version("cclqr-gym"), launch) for key in missing}
    print(f"{len(named)} runs: {len(results)} done before, {len(tasks)} to do", flush=True)
    if older := sorted({found.get("release", FIRST_RELEASE) for found in results.values()} - {version("cclqr-gym")}):
        print(f"Note: results of release {', '.join(older)} are kept as they are. A new --out runs them again.")
    if tasks:
        source = problem.source if isinstance(problem, SimulatedTask) else None
        for key, result in _on_cluster(tasks, scheduler, source) if scheduler else _locally(tasks, workers):
            results[key] = result
            if "error" not in result:
                write_json(folder / f"{key}.json", result)
            outcome = f"FAILED: {result['error']}" if "error" in result else f"{result['seconds']:.1f} s"
            print(f"[{len(results)}/{len(named)}] {named[key]}: {outcome}", flush=True)
    deltas = {key: problem.with_delta(job.delta).deltas for key, job in named.items()}
    return [
        results[key] | {"job": named[key].model_dump(), "deltas": deltas[key], "file": f"{key}.json"} for key in keys
    ]


def _stored(path: Path, launch: Launch | None) -> dict[str, Any] | None:
    """The result there, unless it says that it is of other code. Its name covers only the simulator's own file."""
    try:
        found = read_json(path, FORMAT, ("simulated",))
    except InputError:  # missing or damaged: either way it has to be run
        return None
    return found if launch is None or found.get("code", launch.code) == launch.code else None


def _locally(tasks: Tasks, workers: int | None) -> Finished:
    def pooled(keys: list[str], size: int) -> Finished:
        # Not joblib.Parallel: with one worker it runs the jobs in this process, which a job could then kill.
        # Nor loky's reusable pool, which can miss the death of a worker that it has just started again.
        pool = loky.ProcessPoolExecutor(size, env=ONE_THREAD, initializer=end_with_parent, initargs=(os.getpid(),))
        futures = {pool.submit(run_job, *tasks[key]): key for key in keys}
        try:
            for future in loky.as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(kill_workers=not all(future.done() for future in futures))

    left = list(tasks)
    try:
        for key, result in pooled(list(left), min(workers or loky.cpu_count(), most_workers(), len(left))):
            left.remove(key)
            yield key, result
    except BrokenExecutor:
        # A dead process takes the pool with it. One job at a time shows which was to blame.
        for key in left:
            try:
                yield from pooled([key], 1)
            except BrokenExecutor:
                yield key, {"error": "its process died; it may have run out of memory"}


def _to_client(line: str) -> None:
    import distributed

    distributed.print(line, file=sys.stderr, flush=True)


def _send(client: Any, source: str) -> Any:
    """The parcel of a simulator, as the result of a task: unlike scattered data, that outlasts a worker's death."""
    parcel = shipping.pack(source)
    if names := sorted(Path(path).name for path in parcel.files):
        more = f" and {len(names) - LISTED} more" * (len(names) > LISTED)
        print(f"sending {', '.join(names[:LISTED])}{more} to the workers", flush=True)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Dask advises scattering what is large
        return client.submit(shipping.Parcel, *parcel, pure=False)


def _on_cluster(tasks: Tasks, scheduler: str, source: str | None) -> Finished:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; install this package with its extra, as in pip install ".[dask]"'
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {str(error).splitlines()[0]}") from None
    with client:
        if not client.nthreads():
            print("waiting for a worker to join", flush=True)
        parcel = None if source is None else _send(client, source)
        futures = {client.submit(run_job, *task, parcel, pure=False): key for key, task in tasks.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # it killed every worker that tried it, or the scheduler went away
                yield futures[future], {"error": f"{type(error).__name__}: {error}"}
