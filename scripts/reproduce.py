"""Rerun the paper's study and draw its figures."""

import argparse
import sys
from pathlib import Path

from cclqr_gym import load_problem
from cclqr_gym.core.storage import write_csv, write_text
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.study import design as study
from cclqr_gym.scripts.sweeps.results import require_no_failures, status, summary_row
from cclqr_gym.scripts.sweeps.workers import run_jobs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a few minutes: fewer steps, and the quadratic critic")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="results in it are reused (default: runs/study, or runs/study-quick)",
    )
    options.add_workers(parser)


def run(args: argparse.Namespace) -> int:
    from cclqr_gym.core.figures import save
    from cclqr_gym.scripts.study import claims, figures, report

    problem, budget = load_problem("uav"), study.QUICK if args.quick else study.FULL
    folder = args.out or run_folder.RUNS / ("study-quick" if args.quick else "study")
    print(budget, flush=True)
    jobs = study.jobs(budget)
    outcomes = run_jobs(problem, jobs, folder / "results", args.workers, args.scheduler)
    write_csv(folder / "results.csv", [summary_row(outcome) for outcome in outcomes])

    results = study.Results(outcomes)
    drawn = list(figures.study_figures(problem, results))
    for figure in drawn:
        for suffix in ("png", "pdf"):
            save(figure.figure, folder / f"figure-{figure.name}.{suffix}")
        write_csv(folder / f"figure-{figure.name}.csv", figure.rows)
    measured = claims.claims(problem, results)
    write_csv(folder / "claims.csv", [{"paper": claim, "measured": found} for claim, found in measured])
    notes = [
        f"{job}: {status(outcome)}" for job, outcome in zip(jobs, outcomes, strict=True) if status(outcome) != "ok"
    ]
    write_text(folder / "report.html", report.page(str(budget), measured, drawn, folder, notes))
    print(f"Wrote {folder / 'report.html'}, and each figure as PNG, PDF and CSV", flush=True)
    require_no_failures(outcomes)
    return 0


if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
