"""Identify a plant from measured logs, and design a controller that allows for the estimate's error."""

import argparse
import hashlib
import math
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cclqr_gym import InfeasibleError, InputError
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.core.storage import expand_home
from cclqr_gym.fitting.design.detuning import CertifiedDesign, checked_confidence
from cclqr_gym.fitting.design.margins import Margins
from cclqr_gym.fitting.pipeline import Fit, fit
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.console import stages, warn
from cclqr_gym.scripts.common.printing import print_controller, print_table
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import RUN_DRAFT, OutputFolder, open_output
from cclqr_gym.tables.cells import DATE_ORDERS, DECIMALS

READING = ("time", "columns", "decimal", "date_order", "sheet")
SMALLEST_SHOWN = 1e-3  # of delta
LONG_LOG = 4_000_000  # bytes, from which the work takes long enough for its stages to be worth a line each


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "log", type=Path, nargs="+", metavar="LOG", help="a text file or .xlsx workbook, a row a step; or several"
    )
    parser.add_argument(
        "--problem",
        required=True,
        metavar="TASK",
        help="a problem file without A, B and noise, whose outputs and inputs name the log's columns",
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
    model = parser.add_argument_group("the model and the controller's form")
    model.add_argument(
        "--order",
        type=options.count,
        metavar="N",
        help="the model's states, without the delay (default: from the data)",
    )
    model.add_argument(
        "--delay",
        type=lambda text: [options.whole_number(part) for part in text.split(",")],
        metavar="D",
        help="the steps before an input acts; D1,D2 for several inputs (default: from the data)",
    )
    model.add_argument("--no-memory", action="store_true", help="a plain gain on the outputs, whatever the model")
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
    with open_output(args.out) if args.out else run_folder.open_new("fit", args.log[0].stem) as folder:
        run_folder.require_room(folder, "fit", args.overwrite)
        _fit_into(folder, args)
    return 0


def _fit_into(folder: OutputFolder, args: argparse.Namespace) -> None:
    reading = {key: getattr(args, key) for key in READING}
    is_long = sum(log.stat().st_size for log in map(expand_home, args.log) if log.is_file()) > LONG_LOG
    delay = args.delay[0] if args.delay and len(args.delay) == 1 else args.delay
    modelling = {"delta": args.delta, "order": args.order, "delay": delay}
    with stages(is_long) as progress:
        fitted = fit(args.log, args.problem, progress=progress, **modelling, **reading)
    _print_fit(fitted)
    for note in fitted.notes:
        warn(note)
    designing = {key: getattr(args, key) for key in ("affine", "confidence", "seed")} | {"memory": not args.no_memory}
    settings = _sources(args) | modelling | designing | reading

    def save(design: CertifiedDesign | None) -> None:
        with run_folder.replacing(folder, []) as draft:
            run_folder.describe(draft, "fit", settings, fitted.problem)
            run_folder.draw(draft, "fit.png", fitted.figure)
            if design is not None:
                run_folder.finish_design(draft, fitted.problem, design.controller, _results(fitted, design))

    try:
        with stages(is_long) as progress:
            design = fitted.design(progress=progress, **designing)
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
    """Where the logs and the task were, and fingerprints that show whether a log has changed since."""
    names, digests = [str(log) for log in args.log], [_digest(expand_home(log)) for log in args.log]
    if len(names) == 1:
        return {"log": names[0], "log_sha256": digests[0], "problem": args.problem}
    return {"log": names, "log_sha256": digests, "problem": args.problem}


def _digest(log: Path) -> str | None:
    if not log.is_file():
        return None
    with log.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _print_fit(fitted: Fit) -> None:
    log, problem, test = fitted.log, fitted.problem, fitted.held_out
    period = "" if problem.dt is None else f", dt = {problem.dt:g} {problem.time_unit or 'in the unit of the log'}"
    print(f"{problem.name}: {len(log.starts):,} transitions from {len(log.values):,} rows{period}")
    hidden, delays = problem.n - len(problem.outputs), zip(problem.inputs, problem.delay.tolist(), strict=True)
    late = ", ".join(f"{steps} step{'s' * (steps != 1)} from {name}" for name, steps in delays if steps) or "0"
    print(f"order {problem.n} ({hidden or 'no'} hidden state{'s' * (hidden != 1)}), dead time {late}\n")
    headers, columns = ["held-out RMS error"], []
    for steps in test.error:
        headers += [f"{steps} step{'s' * (steps > 1)} ahead", "if unchanged"]
        columns += [test.error[steps], test.no_change[steps]]
    print_table(headers, [[name, *(numbers(c[i], 3) for c in columns)] for i, name in enumerate(problem.outputs)])
    print()
    if problem.target.any() or problem.operating_input.any():
        print(f"target {numbers(problem.output_target, 5)}; operating input {numbers(problem.operating_input, 5)}\n")


def _print_design(fitted: Fit, design: CertifiedDesign, folder: Path) -> None:
    problem = fitted.problem
    print_controller(design.controller, folder)
    rows = zip(problem.labels(), design.risk, design.risk_bound, problem.deltas, strict=True)
    print_table(
        ["risk", "estimate", f"bound at {percent(design.confidence)} confidence", "delta"],
        [[label, *(_risk_text(value, delta) for value in (risk, bound, delta))] for label, risk, bound, delta in rows],
    )
    print(f"\ncost on the fitted plant: {numbers(design.cost, 5)}")
    if extra := design.softening_cost:
        share = percent(extra / max(design.cost - extra, extra * 1e-6), 3)
        how = "stiffened" if design.is_stiffened else "detuned"
        print(f"{how} to stay stable on the other models that the log allows, which costs {share} more")
    print(f"stability margin: {_margins_text(design.margins)}")


def _risk_text(risk: float, delta: float) -> str:
    """No log shows a tail to many decades, so a tiny risk is only said to be tiny."""
    return percent(risk, 3) if risk >= (least := SMALLEST_SHOWN * delta) else f"< {percent(least, 3)}"


def _margins_text(margins: Margins) -> str:
    low, high = margins.gain
    gains = f"{low:.3g} to {high:.3g}" if math.isfinite(high) else f"from {low:.3g}"
    phase = "any phase" if margins.phase == 180 else f"phase {margins.phase:.0f} degrees"
    return f"gain {gains} times the model's, {phase}, Nyquist curve {margins.modulus:.2f} from -1"


def _results(fitted: Fit, design: CertifiedDesign) -> dict[str, Any]:
    model, record, test = fitted.model, fitted.model.record, fitted.held_out
    return {
        "cost": design.cost,
        "risk": design.risk,
        "risk_bound": design.risk_bound,
        "delta": fitted.problem.deltas,
        "confidence": design.confidence,
        "rows": len(fitted.log.values),
        "transitions": len(fitted.log.starts),
        "order": model.order,
        "delay": model.delay,
        "margins": asdict(design.margins),
        "softening_cost": design.softening_cost,
        "held_out": [{"steps": k, "error": test.error[k], "no_change": test.no_change[k]} for k in test.error],
        "disturbance_gains": dict(zip(record.names[record.p + record.m :], model.E.T, strict=True)),
        "warnings": [*fitted.notes, *design.notes],
    }


if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
