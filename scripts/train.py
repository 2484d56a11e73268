"""Learn a controller from interaction alone."""

import argparse
import signal
import sys
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cclqr_gym import InputError, Problem, load_problem
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.core.storage import atomic, plain, read_json
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.exit_status import INTERRUPTED
from cclqr_gym.scripts.runs import checkpoints, run_folder
from cclqr_gym.scripts.training import learners
from cclqr_gym.scripts.training.report import report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--algo", choices=learners.ALGORITHMS, default="npg", help="the learner (default: npg)")
    options.add_goal(parser)
    options.add_problem(parser)
    options.add_affine(parser)
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="seeds the run (default: 0)")
    options.add_out(parser, "a new one under runs/")
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run of the same command")
    options.add_learning(parser)


def run(args: argparse.Namespace) -> int:
    problem = load_problem(args.problem).with_delta(args.delta)
    settings = learners.Settings(**{key: getattr(args, key) for key in learners.Settings.model_fields})
    settings = settings.checked(problem)
    folder = _open_folder(args, problem, settings)
    goal = f"lam = {numbers(args.lam)}" if args.lam else f"delta = {percent(problem.deltas)}"
    print(f"{settings.algo.upper()} on {problem.name}, {goal}, seed {settings.seed}, into {folder}", flush=True)
    if (folder / "results.json").exists():
        return report(folder, settings, learners.exact_reference(problem, settings))
    model = _train(folder, problem, settings)
    return INTERRUPTED if model is None else report(folder, settings, model.exact_reference)


def _open_folder(args: argparse.Namespace, problem: Problem, settings: learners.Settings) -> Path:
    """The run's folder: a fresh one, or the one to resume after checking that it holds the same run."""
    if args.resume and args.overwrite:
        raise InputError("give --resume or --overwrite, not both")
    goal = (
        "lam" + "_".join(f"{v:g}" for v in args.lam)
        if args.lam
        else "delta" + "_".join(f"{v:g}" for v in problem.deltas[:3])
    )
    variant = ["mlp"] * (settings.critic == "mlp") + ["affine"] * settings.affine
    named = run_folder.default_folders(problem.name, settings.algo, goal, *variant, f"seed{settings.seed}")
    folder = args.out or (named[-2:][0] if args.resume else named[-1])
    if not (args.resume and (folder / "run.json").exists()):
        remedy = "It has no run.json to resume from; add" if args.resume else "Add --resume or"
        run_folder.require_free(folder, args.overwrite, f"{remedy} --overwrite, or choose another --out")
        run_folder.begin(folder, "train", settings.model_dump(), problem)
        return folder

    stored = read_json(folder / "run.json", run_folder.FORMAT, ("command", "settings"))
    if stored.get("command") != "train":
        raise InputError(f"{folder} was written by {stored.get('command')}, so there is no training to resume")
    try:
        before = learners.Settings.model_validate(stored["settings"]).model_dump()
    except ValueError:
        raise InputError(f"{folder / 'run.json'} is damaged: its settings are not those of a run") from None
    for key, value in settings.model_dump(exclude={"steps"}).items():
        if before[key] != value:
            raise InputError(f"{folder} was run with {key} = {before[key]}, not {value}; resume it with the same flags")
    if not (folder / "problem.json").exists():  # killed while it was being set up
        run_folder.describe(folder, "train", settings.model_dump(), problem)
    elif plain(load_problem(folder).to_dict()) != plain(problem.to_dict()):
        raise InputError(f"{folder} was run on another problem or delta; resume it with the same flags")
    elif before["steps"] != settings.steps:
        if settings.budget() < learners.Settings(**before).budget():
            raise InputError(f"{folder} was run with more --steps; a resumed run can only be made longer")
        checkpoints.read(folder)  # a damaged one must not cost the finished run its results
        (folder / "results.json").unlink(missing_ok=True)
        run_folder.describe(folder, "train", settings.model_dump(), problem)
    return folder


def _train(folder: Path, problem: Problem, settings: learners.Settings) -> Any:
    """Train from the newest checkpoint, if any, and fill the folder. It returns the learner, or None if interrupted."""
    from stable_baselines3.common.logger import Logger

    from cclqr_gym.scripts.training.callbacks import ProgressCallback
    from cclqr_gym.scripts.training.curves import Curves, EventFile

    resumed = checkpoints.load(folder, learners.learner_class(settings), learners.make_env(problem, settings))
    model, rows = resumed or (learners.make_learner(problem, settings), [])
    if resumed:
        print(f"resuming at {model.num_timesteps:,} steps", flush=True)
    steps, curves = settings.budget(), Curves(rows)
    vars(model).update(overtime=settings.overtime(problem))  # a resumed run may have a new budget
    model.set_logger(Logger(None, [curves, EventFile(folder / "tensorboard", model.num_timesteps + 1)]))
    callback, start = ProgressCallback(folder, curves, steps), time.monotonic()
    try:
        # One thread is fastest on matrices this small, and makes the result independent of the core count.
        with _Interruptible(), callback.progress, threadpool_limits(1):
            model.learn(steps - model.num_timesteps, callback, reset_num_timesteps=False)
    except KeyboardInterrupt:
        if not curves.rows:
            print("interrupted before the first update", file=sys.stderr)
            return None
        learners.delivered(problem, model).save(folder / "controller.json")
        print(
            f"interrupted at {model.num_timesteps:,} steps. {folder / 'controller.json'} holds the unchecked "
            "controller so far; add --resume to the same command to go on",
            file=sys.stderr,
        )
        return None
    seconds = time.monotonic() - start
    content = checkpoints.save(folder, model, curves.rows)
    with atomic(folder / "model.zip") as file:
        file.write(content)
    results = learners.results(problem, settings, model) | {"seconds": seconds}
    run_folder.finish(folder, problem, learners.delivered(problem, model), results, curves.for_picture())
    (folder / checkpoints.PREVIOUS).unlink(missing_ok=True)
    return model


class _Interruptible:
    """Ctrl-C and SIGTERM end the block with `KeyboardInterrupt`, even where compiled code renames the error."""

    def __enter__(self) -> None:
        self.received = False
        self.before = {number: signal.signal(number, self._interrupt) for number in (signal.SIGINT, signal.SIGTERM)}

    def __exit__(self, *error: Any) -> None:
        for number, handler in self.before.items():
            signal.signal(number, handler)
        if self.received:
            raise KeyboardInterrupt

    def _interrupt(self, *details: Any) -> None:
        self.received = True
        raise KeyboardInterrupt


if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
