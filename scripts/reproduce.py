"""Rerun the paper's study and draw its figures."""

import argparse
import sys
from pathlib import Path

from cclqr_gym import load_problem
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import SWEEP_DRAFT, open_output
from cclqr_gym.scripts.study import design
from cclqr_gym.scripts.sweeps.results import require_no_failures
from cclqr_gym.scripts.sweeps.workers import run_jobs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="two minutes, with too few steps to judge the claims")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="results in it are reused (default: runs/study, or runs/study-quick)",
    )
    options.add_workers(parser)


def run(args: argparse.Namespace) -> int:
    from cclqr_gym.scripts.study import ablations, report

    budget = design.QUICK if args.quick else design.FULL
    with open_output(args.out or run_folder.RUNS / ("study-quick" if args.quick else "study")) as folder:
        folder.require_free(report.FILES)
        print(budget, flush=True)
        jobs, outcomes = ablations.jobs(budget), {}
        jobs[design.PLANT] = design.jobs(budget) + jobs[design.PLANT]
        for plant, planned in jobs.items():
            print(f"On {plant}:", flush=True)
            outcomes[plant] = run_jobs(load_problem(plant), planned, folder, args.workers, args.scheduler)
        with folder.replacing(SWEEP_DRAFT) as draft:
            for name, content in report.files(budget, outcomes).items():
                draft.write(name, content)
    print(f"Wrote {folder.path / 'report.html'}, and each figure as PNG, PDF and CSV", flush=True)
    require_no_failures([outcome for found in outcomes.values() for outcome in found])
    return 0


if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
