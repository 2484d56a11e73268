"""Run a grid of methods, multipliers or deltas, and seeds."""

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np

from cclqr_gym import InfeasibleError, load_problem
from cclqr_gym.problem import multipliers
from cclqr_gym.scripts import learning, options, run_folder
from cclqr_gym.scripts.cli import NOT_MET, main
from cclqr_gym.scripts.jobs import METHODS, Job
from cclqr_gym.scripts.printing import numbers, percent, print_table
from cclqr_gym.scripts.workers import run_jobs
from cclqr_gym.storage import write_csv, write_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=["npg"],
        metavar="M",
        help=f"any of {', '.join(METHODS)} (default: npg)",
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
        help="deltas to try (default, with no --lam: the problem's own)",
    )
    parser.add_argument(
        "--seeds", nargs="+", type=options.seed, default=[0], metavar="S", help="seeds to try (default: 0)"
    )
    options.add_problem(parser)
    options.add_affine(parser)
    parser.add_argument(
        "--evaluation-steps",
        type=options.count,
        default=200_000,
        metavar="N",
        help="steps that judge each result (default: 2e5)",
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
    problem = load_problem(args.problem)
    goals = [{"lam": lam} for lam in args.lam] + [{"delta": delta} for delta in args.delta] or [{}]
    grid = [_job(method, goal, seed, args) for method, goal, seed in itertools.product(args.methods, goals, args.seeds)]
    jobs = list({job.model_dump_json(): job for job in grid}.values())
    for job in jobs:
        problem.with_delta(job.delta)
        multipliers(job.lam or 0, len(problem.constraints))
    results = run_jobs(problem, jobs, args.out / "results", args.workers, args.scheduler)
    write_json(args.out / "sweep-problem.json", problem.to_dict())
    write_csv(args.out / "results.csv", [summary_row(result) for result in results])
    print()
    print_table(["", "cost", "risk", "", ""], [[str(job), *_cells(r)] for job, r in zip(jobs, results, strict=True)])
    print(f"\nWrote {args.out / 'results.csv'}", flush=True)
    require_no_failures(results)
    return NOT_MET if any(status(result) in ("delta not met", "diverges") for result in results) else 0


def _job(method: str, goal: dict[str, Any], seed: int, args: argparse.Namespace) -> Job:
    """A job with only the settings that bear on its method, so that changing the others does not rerun it."""
    keys = ["steps"] + ["schedule"] * ("lam" not in goal) + ["critic", "step_size", "average"] * (method != "ddpg")
    return Job(
        method=method,
        seed=seed,
        affine=args.affine and method not in ("lqr", "mpc"),
        training={key: getattr(args, key) for key in keys} if method in learning.ALGORITHMS else {},
        mpc={"scenarios": args.scenarios, "horizon": args.horizon} if method == "mpc" else {},
        evaluation_steps=args.evaluation_steps,
        **({} if method == "lqr" else goal),
    )


def require_no_failures(results: list[dict[str, Any]]) -> None:
    if failed := [result for result in results if "error" in result]:
        raise InfeasibleError(
            f"{len(failed)} of {len(results)} runs failed; the same command tries them again. "
            f"The first: {failed[0]['error']}"
        )


def status(result: dict[str, Any]) -> str:
    """ "ok", or the worst that can be said of a result."""
    training = result.get("training", {})
    if "error" in result:
        return f"failed: {result['error']}"
    if result.get("missed") or (training.get("verdict") and not training["verdict"]["met"]):
        return "delta not met"
    if result["simulated"]["diverged"]:
        return "diverges"
    return "ok" if training.get("converged", True) else "not converged"


def summary_row(result: dict[str, Any]) -> dict[str, Any]:
    """A result as one row of a CSV file."""
    job, simulated, exact = result["job"], result.get("simulated", {}), result.get("exact", {})
    row = {"method": job["method"], "seed": job["seed"], "affine": job["affine"]}
    row |= {
        key: job[key] and (job[key][0] if len(job[key]) == 1 else numbers(job[key], 12)) for key in ("lam", "delta")
    }
    row |= {"status": status(result), "cost": simulated.get("cost"), "exact_cost": exact.get("cost")}
    row |= dict(zip(("cost_low", "cost_high"), simulated.get("cost_ci", ()), strict=False))
    for i, risk in enumerate(simulated.get("risk", [])):
        name, (low, high) = f"risk_{i + 1}" if len(simulated["risk"]) > 1 else "risk", simulated["risk_ci"][i]
        row |= {
            name: risk,
            f"{name}_low": low,
            f"{name}_high": high,
            f"exact_{name}": exact["risk"][i] if exact else None,
        }
    return row | {"gap": result.get("training", {}).get("gap"), "file": result["file"]}


def _cells(result: dict[str, Any]) -> list[str]:
    figures = result.get("exact") or result.get("simulated")
    if figures is None or figures["cost"] is None:
        return ["-", "-", "", status(result).split(":")[0]]
    basis = "exact" if "exact" in result else "simulated"
    return [f"{figures['cost']:.6g}", percent(np.array(figures["risk"])), basis, status(result)]


if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
