"""Learn a controller from interaction alone."""

import argparse
import sys
from contextlib import AbstractContextManager

from cclqr_gym import InputError, Problem, load_problem
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.exit_status import INTERRUPTED
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import OutputFolder, open_output
from cclqr_gym.scripts.training import learners
from cclqr_gym.scripts.training.loop import train
from cclqr_gym.scripts.training.report import report
from cclqr_gym.scripts.training.resuming import workplace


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
    if args.resume and args.overwrite:
        raise InputError("give --resume or --overwrite, not both")
    with _open_folder(args, problem, settings) as folder:
        where = workplace(folder, problem, settings, args.resume, args.overwrite)
        goal = f"lam = {numbers(args.lam)}" if args.lam else f"delta = {percent(problem.deltas)}"
        print(
            f"{settings.algo.upper()} on {problem.name}, {goal}, seed {settings.seed}, into {folder.path}", flush=True
        )
        if (where.path / "results.json").exists():
            reference = learners.exact_reference(problem, settings)
        elif (model := train(where, problem, settings)) is not None:
            reference = model.exact_reference
        else:
            return INTERRUPTED
        if where is not folder:
            folder.adopt(where)
        return report(folder.path, settings, reference)


def _open_folder(
    args: argparse.Namespace, problem: Problem, settings: learners.Settings
) -> AbstractContextManager[OutputFolder]:
    """The folder that was asked for or else, of those named after the run, the latest to resume or a new one."""
    goal = ("lam" if args.lam else "delta") + "_".join(f"{value:g}" for value in args.lam or problem.deltas[:3])
    variant = ["mlp"] * (settings.critic == "mlp") + ["affine"] * settings.affine
    variant += [f"history{settings.history}"] * (settings.history is not None)
    words = problem.name, settings.algo, goal, *variant, f"seed{settings.seed}"
    if args.out or args.resume:
        return open_output(args.out or run_folder.default_folders(*words)[-2:][0])
    return run_folder.open_new(*words)


if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
