"""Run a grid of methods, multipliers or deltas, and seeds."""

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cclqr_gym import InputError, Problem
from cclqr_gym.benchmark.envs import usual_lam
from cclqr_gym.benchmark.registration import CUSTOM
from cclqr_gym.core.formatting import percent
from cclqr_gym.core.storage import csv_bytes, json_bytes
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.exit_status import NOT_MET
from cclqr_gym.scripts.common.matching import as_stored
from cclqr_gym.scripts.common.performance import MISSED
from cclqr_gym.scripts.common.printing import print_table
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import SWEEP_DRAFT, open_output
from cclqr_gym.scripts.sweeps import stock, summary
from cclqr_gym.scripts.sweeps.jobs import METHODS, Job
from cclqr_gym.scripts.sweeps.results import require_no_failures, status, summary_row
from cclqr_gym.scripts.sweeps.workers import run_jobs
from cclqr_gym.scripts.training import learners

EVALUATION_STEPS = 200_000
MAX_RUNS = 100_000  # every result is held in memory, with its curves


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        metavar="M",
        help=f"any of {', '.join(METHODS)} (default: npg, or sysid with --simulator)",
    )
    parser.add_argument(
        "--lam",
        nargs="+",
        type=options.each(options.not_negative),
        default=[],
        metavar="L",
        help="multipliers to try",
    )
    parser.add_argument(
        "--delta",
        nargs="+",
        type=options.each(options.probability),
        default=[],
        metavar="D",
        help="deltas to try (default, with no --lam: the problem's own, but on a task its lam)",
    )
    parser.add_argument(
        "--seeds", nargs="+", type=options.seed, default=[0], metavar="S", help="seeds to try (default: 0)"
    )
    options.add_problem(parser, None)
    options.add_simulator(parser)
    options.add_affine(parser)
    parser.add_argument(
        "--evaluation-steps",
        type=options.count,
        metavar="N",
        help="steps that judge each result (default: 2e5, or on a simulator a fifth of the learning's)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=run_folder.RUNS / "sweep",
        metavar="DIR",
        help="results in it are reused (default: runs/sweep)",
    )
    options.add_workers(parser)
    options.add_learning(parser)
    options.add_mpc(parser)


def run(args: argparse.Namespace) -> int:
    problem, methods = options.plant_of(args, args.problem), args.methods or ["sysid" if args.simulator else "npg"]
    options.require_small_plan(args)
    if args.simulator and (agents := [method for method in methods if method in stock.STEPS]):
        raise InputError(f"{agents[0]} trains on a task, so it does not go with --simulator")
    if args.simulator and (designs := [method for method in methods if method not in learners.ALGORITHMS]):
        raise InputError(f"{designs[0]} needs a model, so it does not go with --simulator")
    if args.paper and not set(methods) & set(learners.ALGORITHMS):
        raise InputError("--paper is for npg, gnpg and ddpg, and none of them is among the methods")
    if (runs := len(methods) * max(len(args.lam) + len(args.delta), 1) * len(args.seeds)) > MAX_RUNS:
        raise InputError(f"that grid has {runs:,} runs, but the limit is {MAX_RUNS:,}; split it into several sweeps")
    grid = [
        _job(method, goal, seed, args)
        for method in methods
        for goal, seed in itertools.product(_goals(method, problem, args), args.seeds)
    ]
    jobs = list({job.model_dump_json(): job for job in grid}.values())
    for job in jobs:
        problem.with_delta(job.delta)
        multipliers(job.lam or 0, len(problem.constraints))
        if args.paper and job.method in learners.ALGORITHMS:
            job.settings().checked(problem)
    with open_output(args.out) as folder:
        folder.require_free(["sweep-problem.json", "results.csv", "summary.csv", "summary.png"])
        if isinstance(problem, Problem):  # the results' names are digests of it
            problem = as_stored(folder.path / "sweep-problem.json", problem)
        results = run_jobs(problem, jobs, folder, args.workers, args.scheduler, args.timeout)
        groups = summary.over_seeds(problem, results)
        with folder.replacing(SWEEP_DRAFT) as draft:
            draft.write("summary.csv", csv_bytes([group.row() for group in groups]))
            draft.write("summary.png", summary.picture(problem, groups))
            draft.write("sweep-problem.json", json_bytes(problem.to_dict()))
            draft.write("results.csv", csv_bytes([summary_row(result) for result in results]))
    print()
    print_table(["", "cost", "risk", "", ""], [[str(job), *_cells(r)] for job, r in zip(jobs, results, strict=True)])
    if len(args.seeds) > 1 and groups:
        print("\nOver the seeds: the interquartile mean, and its 95 % bootstrap interval\n")
        print_table(*summary.table(groups))
    print(f"\nWrote results.csv, summary.csv and summary.png in {args.out}", flush=True)
    require_no_failures(results)
    return NOT_MET if any(status(result) in (MISSED, "diverges") for result in results) else 0


def _goals(method: str, problem: Any, args: argparse.Namespace) -> list[dict[str, Any]]:
    if args.lam or args.delta:
        return [{"lam": lam} for lam in args.lam] + [{"delta": delta} for delta in args.delta]
    task = options.task_of(args.problem)
    if method not in stock.STEPS and task != args.problem:
        return [{}]
    # A lam that is solved for is rounded, since its last digits are part of the results' names and vary by machine.
    lam = usual_lam(problem) if task == CUSTOM else gym.make(task).get_wrapper_attr("lam")
    return [{"lam": [float(f"{each:.4g}") for each in lam]}]


def _job(method: str, goal: dict[str, Any], seed: int, args: argparse.Namespace) -> Job:
    """A job with only the settings that bear on its method, so that changing the others does not rerun it."""
    keys = ["steps"] + ["schedule"] * ("lam" not in goal) + ["critic", "step_size", "average"] * (method != "ddpg")
    keys = ["steps", "test_steps"] if method == "sysid" else keys
    keys += ["history"] * (args.history is not None) + ["paper"] * args.paper  # earlier releases' jobs have neither
    training = {key: getattr(args, key) for key in keys} if method in learners.ALGORITHMS else {}
    if method in stock.STEPS:
        training = {"task": options.task_of(args.problem), "steps": args.steps or stock.STEPS[method]}
    return Job(
        method=method,
        seed=seed,
        affine=args.affine and method not in ("lqr", "mpc", *stock.STEPS),
        training=training,
        mpc={"scenarios": args.scenarios, "horizon": args.horizon} if method == "mpc" else {},
        evaluation_steps=args.evaluation_steps or (0 if args.simulator else EVALUATION_STEPS),
        **({} if method == "lqr" else goal),
    )


def _cells(result: dict[str, Any]) -> list[str]:
    figures = result.get("exact") or result.get("simulated")
    if figures is None or figures["cost"] is None:
        return ["-", "-", "", status(result).split(":")[0]]
    basis = "exact" if "exact" in result else "simulated"
    return [f"{figures['cost']:.6g}", percent(np.array(figures["risk"])), basis, status(result)]


if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
