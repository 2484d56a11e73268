"""Identify a plant from a measured log, and design a controller that allows for the estimate's error."""

import argparse
import hashlib
import sys
from pathlib import Path
from typing import Any

from cclqr_gym import InfeasibleError, InputError
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.fitting.pipeline import Fit, fit
from cclqr_gym.fitting.tightening import Design, checked_confidence
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.console import warn
from cclqr_gym.scripts.common.printing import print_controller, print_table
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import RUN_DRAFT, OutputFolder, open_output
from cclqr_gym.tables.cells import DATE_ORDERS, DECIMALS

READING = ("time", "columns", "decimal", "date_order", "sheet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="a text file or .xlsx workbook, a row a step")
    parser.add_argument(
        "--problem",
        required=True,
        metavar="TASK",
        help="a problem file without A, B and noise, whose states and inputs name the log's columns",
    )
    parser.add_argument(
        "--delta",
        type=options.each(options.probability),
        metavar="D",
        help="the risk to keep within, as 0.1 or 10%%; D1,D2 for several constraints (default: the task's)",
    )
    options.add_affine(parser)
    parser.add_argument(
        "--confidence",
        type=options.probability,
        default=0.95,
        metavar="C",
        help="the chance that delta holds on the true plant (default: 95%%)",
    )
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="seeds the bootstrap")
    options.add_out(parser, "runs/fit-LOG")
    log = parser.add_argument_group("where the log is ambiguous")
    log.add_argument("--time", metavar="COLUMN", help="the time column, or none for evenly spaced rows")
    log.add_argument(
        "--columns",
        type=lambda text: text.split(","),
        metavar="A,B,...",
        help="every column's name, if it has no header",
    )
    log.add_argument("--decimal", choices=DECIMALS, help="the decimal mark, for numbers like 1,234")
    log.add_argument("--date-order", choices=DATE_ORDERS, help="for dates like 01/02/2024")
    log.add_argument("--sheet", metavar="NAME", help="the workbook's sheet")


def run(args: argparse.Namespace) -> int:
    checked_confidence(args.confidence)
    with open_output(args.out) if args.out else run_folder.open_new("fit", args.log.stem) as folder:
        run_folder.require_room(folder, "fit", args.overwrite)
        _fit_into(folder, args)
    return 0


def _fit_into(folder: OutputFolder, args: argparse.Namespace) -> None:
    reading = {key: getattr(args, key) for key in READING}
    fitted = fit(args.log, args.problem, delta=args.delta, **reading)
    _print_fit(fitted)
    for note in fitted.notes:
        warn(note)
    designing = {key: getattr(args, key) for key in ("affine", "confidence", "seed")}
    settings = _sources(args) | {"delta": args.delta} | designing | reading

    def save(design: Design | None) -> None:
        with run_folder.replacing(folder, []) as draft:
            run_folder.describe(draft, "fit", settings, fitted.problem)
            run_folder.draw(draft, "fit.png", fitted.figure)
            if design is not None:
                run_folder.finish(draft, fitted.problem, design.controller, _results(fitted, design))

    try:
        design = fitted.design(**designing)
    except (InfeasibleError, InputError) as error:
        # The model is of use without a controller, but is not worth a run that has one, or can be resumed.
        if set(run_folder.old_run(folder)) - {"run.json", "problem.json", "fit.png"} or folder.draft(RUN_DRAFT):
            raise
        save(None)
        raise type(error)(f"{error}. The fitted problem is in {folder.path / 'problem.json'}") from None
    save(design)
    _print_design(fitted, design, folder.path)
    for note in design.notes:
        warn(note)
    print(f"Wrote {folder.path}")


def _sources(args: argparse.Namespace) -> dict[str, Any]:
    """Where the log and the task were, and a fingerprint that shows whether the log has changed since."""
    log, digest = args.log.expanduser(), None
    if log.is_file():
        with log.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"log": str(args.log), "log_sha256": digest, "problem": args.problem}


def _print_fit(fitted: Fit) -> None:
    log, problem, test = fitted.model.log, fitted.problem, fitted.held_out
    period = "" if problem.dt is None else f", dt = {problem.dt:g} {problem.time_unit or 'in the unit of the log'}"
    print(f"{problem.name}: {len(log.starts):,} transitions from {len(log.values):,} rows{period}\n")
    headers, columns = ["held-out RMS error"], []
    for steps in test.error:
        headers += [f"{steps} step{'s' * (steps > 1)} ahead", "if unchanged"]
        columns += [test.error[steps], test.no_change[steps]]
    print_table(headers, [[name, *(numbers(c[i], 3) for c in columns)] for i, name in enumerate(problem.states)])
    print()
    if problem.target.any() or problem.operating_input.any():
        print(f"target {numbers(problem.target, 5)}; operating input {numbers(problem.operating_input, 5)}\n")


def _print_design(fitted: Fit, design: Design, folder: Path) -> None:
    problem = fitted.problem
    print_controller(design.controller, folder)
    rows = zip(problem.labels(), design.risk, design.risk_bound, problem.deltas, strict=True)
    print_table(
        ["risk", "estimate", f"bound at {percent(design.confidence)} confidence", "delta"],
        [[label, *(percent(value, 3) for value in values)] for label, *values in rows],
    )
    print(f"\ncost on the fitted plant: {numbers(design.cost, 5)}")


def _results(fitted: Fit, design: Design) -> dict[str, Any]:
    model, test = fitted.model, fitted.held_out
    return {
        "cost": design.cost,
        "risk": design.risk,
        "risk_bound": design.risk_bound,
        "delta": fitted.problem.deltas,
        "confidence": design.confidence,
        "rows": len(model.log.values),
        "transitions": len(model.log.starts),
        "held_out": [{"steps": k, "error": test.error[k], "no_change": test.no_change[k]} for k in test.error],
        "disturbance_gains": dict(zip(model.names[model.n + model.m :], model.E.T, strict=True)),
        "warnings": [*fitted.notes, *design.notes],
    }


if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
