"""Learn a controller from interaction alone."""

import argparse
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from cclqr_gym import InputError, Problem
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.exit_status import INTERRUPTED
from cclqr_gym.scripts.common.simulation import Simulation
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import OutputFolder, open_output
from cclqr_gym.scripts.training import learners
from cclqr_gym.scripts.training.loop import train
from cclqr_gym.scripts.training.report import report
from cclqr_gym.scripts.training.resuming import earlier_problem, require_room, with_earlier_steps, workplace
from cclqr_gym.scripts.training.starting import start_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--algo", choices=learners.ALGORITHMS, help="the learner (default: npg, or sysid with --simulator)"
    )
    options.add_goal(parser)
    options.add_problem(parser, None)
    options.add_simulator(parser)
    options.add_copies(parser)
    parser.add_argument("--init", type=Path, metavar="RUN", help="start from the controller of that run")
    options.add_affine(parser)
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="seeds the run (default: 0)")
    options.add_out(parser, "a new one under runs/")
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run of the same command")
    options.add_learning(parser)


def run(args: argparse.Namespace) -> int:
    plant = options.plant_of(args, args.problem).with_delta(args.delta)
    options.require_learnable_lam(args.lam)
    given: dict[str, Any] = {key: vars(args).get(key) for key in learners.Settings.model_fields} | {"init": None}
    given["algo"] = args.algo or ("npg" if args.simulator is None else "sysid")
    if args.resume and args.overwrite:
        raise InputError("give --resume or --overwrite, not both")
    if isinstance(plant, Problem):
        if args.workers:
            raise InputError("--workers is for --simulator; a problem's own plant is fastest on one core")
        return _run(args, plant, learners.Settings(**given).checked(plant))
    settings = learners.Settings.model_validate(given | {"simulator": plant.simulator}).checked(plant)
    if args.out and not args.resume:  # before a slow simulator has taken any steps
        with open_output(args.out) as folder:
            require_room(folder, plant, False, args.overwrite)
    with Simulation(plant, args.workers, args.timeout) as simulation:
        simulation.find_operating_input()
        return _run(args, simulation, settings)


def _run(args: argparse.Namespace, plant: Problem | Simulation, settings: learners.Settings) -> int:
    if args.init is not None:
        problem = plant if isinstance(plant, Problem) else plant.outline
        settings = settings.model_copy(update=start_settings(args.init, problem, settings.history, settings.affine))
    with _open_folder(args, plant, settings) as folder:
        if isinstance(plant, Simulation):
            settings = (with_earlier_steps(settings, folder) if args.resume else settings).at_speed(plant.pool.speed)
        elif args.resume:
            plant = earlier_problem(plant, folder)
        where = workplace(folder, plant, settings, args.resume, args.overwrite)
        goal = f"lam = {numbers(args.lam)}" if args.lam else f"delta = {percent(plant.deltas)}"
        print(f"{settings.algo.upper()} on {plant.name}, {goal}, seed {settings.seed}, into {folder.path}", flush=True)
        if (where.path / "results.json").exists():
            reference = learners.exact_reference(plant, settings) if isinstance(plant, Problem) else None
        elif (model := train(where, plant, settings)) is not None:
            reference = model.exact_reference
        else:
            return INTERRUPTED
        if where is not folder:
            folder.adopt(where)
        return report(folder.path, settings, reference)


def _open_folder(
    args: argparse.Namespace, problem: Problem | Simulation, settings: learners.Settings
) -> AbstractContextManager[OutputFolder]:
    """The folder that was asked for or else, of those named after the run, the latest to resume or a new one."""
    goal = ("lam" if args.lam else "delta") + "_".join(f"{value:g}" for value in args.lam or problem.deltas[:3])
    variant = ["paper"] * settings.paper + ["mlp"] * (settings.critic == "mlp") + ["affine"] * settings.affine
    variant += [f"history{settings.history}"] * (settings.history is not None)
    words = problem.name, settings.algo, goal, *variant, f"seed{settings.seed}"
    if args.out or args.resume:
        return open_output(args.out or run_folder.default_folders(*words)[-2:][0])
    return run_folder.open_new(*words)


if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
