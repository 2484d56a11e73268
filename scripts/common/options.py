"""Flags that several commands share."""

import argparse
import re
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from cclqr_gym import InputError, InputWarning, Problem, load_problem
from cclqr_gym.benchmark.registration import CUSTOM
from cclqr_gym.certification.evaluation import MAX_STEPS
from cclqr_gym.core import validation as check
from cclqr_gym.core.processes import most_workers
from cclqr_gym.problem.files.loading import BUILT_IN, TASK_IDS, locate
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.problem.prior import MAX_HISTORY

from .simulation import SimulatedTask

T = TypeVar("T")
MAX_LAM = 1e30  # for a learner, which squares its rewards and sums millions of them
MAX_SCENARIO_STEPS = 10_000_000  # in a plan, which then takes several GB
# One number whose comma is a decimal mark or groups thousands, such as 1,000 or 0,05.
_ONE_NUMBER = re.compile(r"\d+(,\d+)*,0\d+(,\d+)*(\.\d*)?\s*%?")


def _typed(convert: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse type that keeps our message: argparse would replace a ValueError's."""

    def parse(text: str) -> T:
        try:
            return convert(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def _not_negative(text: str) -> float:
    if (value := check.number("it", text)) < 0:
        raise InputError(f"it must not be negative, but found {text}")
    return value


def _seconds(text: str) -> float:
    if (value := check.number("it", text)) <= 0:
        raise InputError(f"it must be a positive number of seconds, but found {text}; leave it out for no limit")
    return value


def _plan_size(limit: str) -> Callable[[str], int]:
    """A count within that limit of the planner's, which is slow to import and so only when the flag is given."""
    return _typed(lambda text: check.count("it", text, 1, getattr(import_module("cclqr_gym.baselines.mpc"), limit)))


count = _typed(lambda text: check.count("it", text, 1, MAX_STEPS))
workers = _typed(lambda text: check.count("it", text, 1, most_workers()))
seed = _typed(lambda text: int(check.within("it", check.count("it", text, 0), 0, 2**32 - 1)))
whole_number = _typed(lambda text: check.count("it", text, 0, MAX_STEPS))
probability = _typed(lambda text: check.probability("it", text))
not_negative = _typed(_not_negative)
positive = _typed(lambda text: check.within("it", text, 1e-12, 100))


def each(convert: Callable[[str], T]) -> Callable[[str], list[T]]:
    """A type for one number, or for comma-separated numbers: one for each constraint."""

    def parse(text: str) -> list[T]:
        hint = f"the comma in {text} parts two values, one for each constraint; write numbers as 0.1 and 1000"
        if _ONE_NUMBER.fullmatch(text.strip()):
            raise argparse.ArgumentTypeError(hint)
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text.strip()):
            warnings.warn(hint, InputWarning, stacklevel=2)
        try:
            return [convert(part) for part in text.split(",")]
        except argparse.ArgumentTypeError:
            if re.fullmatch(r"\d+,\d+\s*%?", text.strip()):
                raise argparse.ArgumentTypeError(hint) from None
            raise

    return parse


def add_problem(parser: argparse.ArgumentParser, default: str | None = "uav", otherwise: str = "uav") -> None:
    names = ", ".join(BUILT_IN)
    parser.add_argument(
        "--problem", default=default, metavar="P", help=f"a file, or one of {names} (default: {otherwise})"
    )


def add_simulator(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--simulator",
        metavar="S",
        help="the plant of the task in --problem: a Gymnasium id, module:id, FILE.py:NAME or an .fmu",
    )
    parser.add_argument(
        "--timeout",
        type=_typed(_seconds),
        metavar="SECONDS",
        help="the longest that one call of the simulator may take, such as a reset or a step (default: no limit)",
    )


def add_copies(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers",
        type=workers,
        metavar="N",
        help="copies of the simulator to run at once (default: one for each core)",
    )


def is_model(name: str) -> bool:
    """Whether a controller's name on the command line is that of a saved Stable-Baselines3 model."""
    return Path(name).suffix.lower() == ".zip" and not Path(name).is_dir()


def task_of(problem: Any) -> str:
    """The id of the task on a problem, as the command line gives that."""
    if (name := problem or "uav") in TASK_IDS.values():
        return name
    return TASK_IDS[name] if name in TASK_IDS and locate(name) == BUILT_IN[name] else CUSTOM


def plant_of(args: argparse.Namespace, problem: Any) -> Problem | SimulatedTask:
    """The `problem`, by default the UAV, or its task on the simulator that the command line names.

    The id of one of the benchmark's tasks stands for its problem.
    """
    if args.simulator is None:
        if args.timeout is not None:
            raise InputError("--timeout limits one call of a simulator, so it is for --simulator")
        if str(problem).startswith("cclqr/") and not Path(problem).exists():
            names = {id: name for name, id in TASK_IDS.items()}
            problem = BUILT_IN[names[check.choice("task", problem, names)]]
        return load_problem(problem or "uav")
    if problem is None:
        raise InputError("--simulator needs --problem TASK: a file with the outputs, inputs, weights and constraints")
    return SimulatedTask(args.simulator, load_task(problem, simulated=True))


def add_goal(parser: argparse.ArgumentParser) -> None:
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--lam",
        type=each(not_negative),
        metavar="L",
        help="minimise cost + L·risk; L1,L2 for several constraints",
    )
    goal.add_argument(
        "--delta",
        type=each(probability),
        metavar="D",
        help="the risk to keep within, as 0.1 or 10%%; D1,D2 for several constraints (default: the problem's own)",
    )


def add_affine(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--affine", action="store_true", help="allow an offset: u = -Kx + offset")


def add_out(parser: argparse.ArgumentParser, otherwise: str) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"the folder to write (default: {otherwise})")
    parser.add_argument("--overwrite", action="store_true", help="replace a run that is already in that folder")


def add_learning(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("learning")
    group.add_argument(
        "--paper",
        action="store_true",
        help="run npg, gnpg or ddpg as the paper prints it, and for a delta its Algorithm 3",
    )
    group.add_argument(
        "--critic", choices=("quadratic", "mlp"), help="least squares (the default), or the paper's network"
    )
    group.add_argument(
        "--steps",
        type=count,
        metavar="N",
        help="steps to train for, such as 5e6 (default: to suit the learner, and a simulator's speed)",
    )
    group.add_argument(
        "--test-steps",
        type=count,
        metavar="N",
        help="the steps for sysid's back-off and test; fewer make a dearer controller (default: to suit the speed)",
    )
    group.add_argument(
        "--history",
        type=_typed(lambda text: check.count("it", text, 0, MAX_HISTORY)),
        metavar="H",
        help="the past steps whose outputs and inputs the controller keeps (default: to suit sensors and delays)",
    )
    group.add_argument(
        "--step-size",
        type=positive,
        metavar="A",
        help="a fixed step, as the paper's 0.005 (default: adaptive)",
    )
    group.add_argument(
        "--average",
        choices=("tail", "best"),
        help="average the later iterates (the default), or the paper's best ten",
    )
    group.add_argument(
        "--schedule",
        choices=("pi", "paper"),
        default="pi",
        help="how the multiplier moves for a delta (default: pi)",
    )


def require_learnable_lam(lam: list[float] | None) -> None:
    if (largest := max(lam or [0])) > MAX_LAM:
        raise InputError(f"--lam is {largest:g}, but a learner's limit is {MAX_LAM:g}")


def require_small_plan(args: argparse.Namespace) -> None:
    if (steps := args.scenarios * args.horizon) > MAX_SCENARIO_STEPS:
        raise InputError(f"--scenarios times --horizon is {steps:,}, but the limit is {MAX_SCENARIO_STEPS:,}")


def add_mpc(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("scenario MPC")
    group.add_argument(
        "--scenarios",
        type=_plan_size("MAX_SCENARIOS"),
        default=20,
        metavar="S",
        help="noise sequences in a plan (default: 20)",
    )
    group.add_argument(
        "--horizon", type=_plan_size("MAX_HORIZON"), default=5, metavar="T", help="steps in a plan (default: 5)"
    )


def add_workers(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=workers, metavar="N", help="local processes (default: one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, such as tcp://127.0.0.1:8786")
