"""What `train` prints at the end: its controller beside LQR and the best of its class, and the verdict."""

from pathlib import Path
from typing import Any

import numpy as np

from cclqr_gym import Controller, InfeasibleError, score
from cclqr_gym.certification.budget import MAX_MARGIN_COST
from cclqr_gym.core.formatting import numbers, percent, percents_apart
from cclqr_gym.core.storage import read_json
from cclqr_gym.exact.optimum import Solution
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.scripts.common.performance import cells, lqr, lqr_name, performance
from cclqr_gym.scripts.common.printing import print_controller, print_table
from cclqr_gym.scripts.runs import run_folder

from . import learners

RESULTS = ("cost", "risk", "basis", "lam", "converged", "verdict", "steps", "check_steps", "setbacks", "seconds")


def report(folder: Path, settings: learners.Settings, reference: ExactReference | None) -> int:
    """Print a finished run. A simulator has no `reference`. Raises `InfeasibleError` if delta was not met."""
    results, controller = read_json(folder / "results.json", run_folder.FORMAT, RESULTS), Controller.load(folder)
    print()
    if results.get("history"):
        print(f"The controller keeps the outputs and inputs of {results['history']} past step(s); see --history.")
    print_controller(controller, folder)
    if reference is None:
        print_table(["", "cost", "risk", ""], [[settings.algo.upper(), *cells(results)]])
        print()
    else:
        _print_comparison(settings, reference, controller, results)
    checks = f", and {results['check_steps']:,} more for checks," if results["check_steps"] else ""
    effort = f"{results['steps']:,} steps{checks} in {results['seconds']:.1f} s"
    if results["converged"]:
        print(f"Converged: {effort}.")
    elif reason := results.get("status_reason"):
        print(f"NOT CONVERGED, but {results['status']} after {effort}: {reason}.")
    else:
        window = "" if settings.history is None else ", or a new run with a longer --history"
        print(f"NOT CONVERGED after {effort}: a cheaper controller may exist. Try more --steps with --resume{window}.")
    if results["setbacks"]:
        print(f"Updates that the data showed to be bad, and that were taken back: {results['setbacks']}.")
    verdict = results["verdict"]
    if verdict is not None and verdict.get("reason"):
        print(f"NOT MET, as far as can be told: {verdict['reason']}.")
    elif verdict is not None:
        bound, delta = percents_apart(verdict["upper_bound"], verdict["delta"])
        print(
            f"{'Met' if verdict['met'] else 'NOT MET'}: risk {percent(verdict['risk'])} on {verdict['steps']:,} "
            f"fresh steps, below {bound} with 95 % confidence; "
            f"delta {delta}, lam {numbers(results['lam'] or 0)}."
        )
        if verdict["met"] and (share := _margin_cost(results)) > MAX_MARGIN_COST:
            print(f"The margin inside delta costs about {percent(share, 2)}. More steps would narrow it.")
        if verdict["met"] and reference is None:
            print("The test cannot show a drift of the simulator that is slower than the test is long.")
    for note in results.get("notes", ()):
        if verdict is None or note.split(":")[0] != verdict.get("reason", "").split(":")[0]:
            print(f"Note: {note}.")
    print(f"The controller and its picture are in {folder}")
    print(
        f"Curves: tensorboard --logdir {folder.parent if folder.parent == run_folder.RUNS else folder}",
        flush=True,
    )
    if results["basis"] == "diverges" or results.get("status") == "unstable":
        fault = "the controller diverges in simulation" if results["basis"] == "diverges" else "the run ended unstable"
        raise InfeasibleError(f"{fault}: do not use it. Widen input_limit, or add --steps")
    if verdict is not None and not verdict["met"]:
        is_explained = reference is None and verdict.get("reason")
        remedy = "" if is_explained else f". {_remedy(reference, settings.affine)}"
        raise InfeasibleError(f"delta was not shown to be met{remedy}")
    return 0


def _margin_cost(results: dict[str, Any]) -> float:
    """The share of the cost that a risk right on delta would save."""
    margin = np.subtract(results["verdict"]["delta"], results["risk"])
    return float(np.sum(np.multiply(results["lam"] or 0, margin)) / results["cost"]) if results["cost"] else 0.0


def _print_comparison(
    settings: learners.Settings, reference: ExactReference, controller: Controller, results: dict[str, Any]
) -> None:
    problem = reference.problem
    rows = {settings.algo.upper(): controller, lqr_name(problem): lqr(problem)}
    best = f"best {reference.controller_class}"
    if reference.optimum is not None:
        rows[best + " found" * reference.optimum.local] = reference.optimum.controller
    elif isinstance(reference.design, Solution):
        rows[f"{best} (approximate)"] = reference.design.controller
    exploring = bool(np.any(reference.exploration)) and reference.optimum is not None
    table = []
    for name, each in rows.items():
        row = [name, *cells(results if each is controller else performance(problem, each))]
        if exploring:
            noisy = score(problem, each, exploration=reference.exploration)
            row += [f"{noisy.cost:.7g}", percent(noisy.risk, 5)]
        if reference.optimum is not None:
            gap = reference.gap(each)
            row.append("-" if gap is None else f"{round(100 * gap, 4) + 0:.4f} %")
        table.append(row)
    last = [] if reference.optimum is None else ["gap" if settings.lam else f"cost over {list(rows)[-1]}"]
    print_table(["", "cost", "risk", "", *["cost*", "risk*"] * exploring, *[h + "*" * exploring for h in last]], table)
    notes = ["* With the exploration noise of training."] * exploring
    if settings.lam and reference.optimum is not None:
        notes.append("The gap is in cost + lam·risk.")
    lines = [" ".join(notes)] * bool(notes)
    if isinstance(reference.design, Solution):
        wider = "A nonlinear policy" if reference.affine else "An offset (--affine) or a nonlinear policy"
        lines.append(f"{wider} may do better than the {best} controller.")
    print("\n".join(lines) + "\n" * bool(lines))


def _remedy(reference: ExactReference | None, affine: bool) -> str:
    if reference is not None and reference.is_exact and isinstance(reference.design, InfeasibleError):
        return f"By the model, {reference.design}"
    return f"Try more --steps with --resume, {'' if affine else '--affine, '}or a larger delta"
