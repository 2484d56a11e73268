"""Train into a folder, from its newest checkpoint if it has one."""

import gc
import importlib
import signal
import sys
import threading
import time
from typing import Any

from threadpoolctl import threadpool_limits

from cclqr_gym import Problem
from cclqr_gym.core.formatting import duration
from cclqr_gym.core.storage import json_bytes
from cclqr_gym.scripts.common.simulation import Simulation
from cclqr_gym.scripts.runs import checkpoints, run_folder
from cclqr_gym.scripts.runs.output import OutputFolder
from cclqr_gym.simulators.checked import SimulatorError, SimulatorTimeout

from . import learners
from .outcome import Outcome, delivered, outcome
from .renderer import BackgroundRenderer


def train(folder: OutputFolder, problem: Problem | Simulation, settings: learners.Settings) -> Any:
    """Fill the folder, and return the learner, or None if it was interrupted."""
    with BackgroundRenderer(problem) as renderer:
        _import_learners()
        return _train(folder, problem, settings, renderer)


def _import_learners() -> None:
    """Torch and numba make a million lasting objects. Python would search them for garbage many times, and at exit."""
    if "torch" not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            importlib.import_module("cclqr_gym.agents")
            gc.freeze()
        finally:
            gc.enable()


def _train(
    folder: OutputFolder, problem: Problem | Simulation, settings: learners.Settings, renderer: BackgroundRenderer
) -> Any:
    from stable_baselines3.common.logger import Logger

    from .callbacks import ProgressCallback
    from .curves import Curves, EventFile

    resumed = checkpoints.load(folder.path, learners.learner_class(settings), learners.make_env(problem, settings))
    model, rows = resumed or (learners.make_learner(problem, settings), [])
    if resumed:
        print(f"resuming at {model.num_timesteps:,} steps", flush=True)
    steps, curves, events = settings.budget(), Curves(rows), run_folder.EVENTS + EventFile.new_name()
    vars(model).update(settings.stopping(problem))  # a resumed run may have a new budget
    folder.claim(checkpoints.LATEST, checkpoints.PREVIOUS, events)
    model.set_logger(Logger(None, [curves, EventFile(folder.path / events, model.num_timesteps + 1)]))
    pool = problem.pool if isinstance(problem, Simulation) else None
    if pool is not None:
        pace = f"{float(f'{pool.speed:.2g}'):,.10g} steps a second in {pool.copies} process(es)"
        left = max(steps - model.num_timesteps, 0)
        print(f"{pool.name} takes {pace}: {left:,} will need about {duration(left / pool.speed)}", flush=True)
    callback, start = ProgressCallback(folder.path, curves, settings, pool), time.monotonic()
    try:
        # One thread is fastest on matrices this small, and makes the result independent of the core count.
        with _Interruptible(), callback.displayed(), threadpool_limits(1):
            model.learn(steps - model.num_timesteps, callback, reset_num_timesteps=False)
            seconds = time.monotonic() - start
            renderer.begin(delivered(problem, model), curves.for_picture())
            folder.write("model.zip", checkpoints.save(folder.path, model, curves.rows))
            found = outcome(problem, settings, model)
            _log_results(model, found.results)
            folder.remove([checkpoints.PREVIOUS])
            run_folder.finish(
                folder,
                found.controller,
                found.results | {"seconds": seconds},
                lambda: renderer.picture() or _picture(problem, found, curves.for_picture()),
            )
    except SimulatorError as error:
        remedy = "Mend it or allow more time" if isinstance(error, SimulatorTimeout) else "Mend it"
        raise type(error)(f"{error}. {remedy}, and repeat the command with --resume to go on") from None
    except KeyboardInterrupt:
        if not curves.rows:
            print("interrupted before the first update", file=sys.stderr)
            return None
        folder.write("controller.json", json_bytes(delivered(problem, model).to_dict()))
        print(
            f"interrupted at {model.num_timesteps:,} steps. {folder.path / 'controller.json'} holds the unchecked "
            "controller so far; repeat the command with --resume, and without --overwrite, to go on",
            file=sys.stderr,
        )
        return None
    return model


def _log_results(model: Any, results: dict[str, Any]) -> None:
    """Give TensorBoard the figures of the printed table, where they are not those that the learner has logged."""
    from cclqr_gym.agents.common.logger import record

    figures = {} if results["basis"] == "exact" else {"cost": results["cost"], "risk": results["risk"]}
    if model.verdict is not None and model.verdict.met != results["verdict"]["met"]:
        figures["status/delta_met"] = float(results["verdict"]["met"])
    if figures:
        record(model.logger, {f"delivered/{name}": value for name, value in figures.items()})
        model.logger.dump(step=model.num_timesteps)


def _picture(plant: Problem | Simulation, found: Outcome, curves: Any) -> Any:
    from cclqr_gym.scripts.runs.summary import simulator_summary, summary

    if isinstance(plant, Simulation):
        assert found.stretch is not None
        return simulator_summary(plant.pool.objective, found.stretch, curves)
    return summary(plant, found.controller, curves)


class _Interruptible:
    """Ctrl-C and SIGTERM end the block with `KeyboardInterrupt`, even where compiled code renames the error."""

    def __enter__(self) -> None:
        self.received = False
        # Windows sends no SIGTERM. Ctrl-Break is how one program asks another to end there.
        stops = signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)
        numbers = set(stops) if threading.current_thread() is threading.main_thread() else ()
        self.before = {number: signal.signal(number, self._interrupt) for number in numbers}

    def __exit__(self, *error: Any) -> None:
        for number, handler in self.before.items():
            signal.signal(number, handler)
        if self.received:
            raise KeyboardInterrupt

    def _interrupt(self, *details: Any) -> None:
        self.received = True
        raise KeyboardInterrupt
