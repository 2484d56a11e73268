"""What `train` prints at the end: its controller beside LQR and the optimum, and the verdict."""

from pathlib import Path

import numpy as np

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, score, solve
from cclqr_gym.scripts import learning, run_folder
from cclqr_gym.scripts.judging import cells, judge, lqr
from cclqr_gym.scripts.printing import numbers, percent, print_controller, print_table
from cclqr_gym.storage import read_json

RESULTS = ("basis", "lam", "converged", "verdict", "steps", "check_steps", "setbacks", "seconds")


def report(folder: Path, problem: Problem, settings: learning.Settings) -> int:
    """Print a finished run. Raises `InfeasibleError` if its delta was not met."""
    results, controller = read_json(folder / "results.json", run_folder.FORMAT, RESULTS), Controller.load(folder)
    print()
    print_controller(controller)
    _print_comparison(problem, settings, controller)
    checks = f", and {results['check_steps']:,} more for checks," if results["check_steps"] else ""
    effort = f"{results['steps']:,} steps{checks} in {results['seconds']:.1f} s"
    if results["converged"]:
        print(f"Converged: {effort}.")
    else:
        print(f"NOT CONVERGED after {effort}: a cheaper controller may exist. Try more --steps with --resume.")
    if results["setbacks"]:
        print(f"Updates that the data showed to be bad, and that were taken back: {results['setbacks']}.")
    verdict = results["verdict"]
    if verdict is not None:
        print(
            f"{'Met' if verdict['met'] else 'NOT MET'}: risk {percent(verdict['risk'])} on {verdict['steps']:,} "
            f"fresh steps, below {percent(verdict['upper_bound'])} with 95 % confidence; "
            f"delta {percent(verdict['delta'])}, lam {numbers(results['lam'] or 0)}."
        )
    print(f"The controller and its picture are in {folder}")
    print(
        f"Curves: tensorboard --logdir {folder.parent if folder.parent == run_folder.RUNS else folder}",
        flush=True,
    )
    if results["basis"] == "diverges":
        raise InfeasibleError("the controller diverges in simulation: do not use it. Widen input_limit, or add --steps")
    if verdict is not None and not verdict["met"]:
        raise InfeasibleError(f"delta was not shown to be met. {_remedy(problem, settings)}")
    return 0


def _print_comparison(problem: Problem, settings: learning.Settings, controller: Controller) -> None:
    card = learning.scorecard(problem, settings)
    rows = {settings.algo.upper(): controller, "LQR": lqr(problem)}
    if card.optimum is not None:
        rows["optimum"] = card.optimum.controller
    elif (design := _design(problem, settings)) is not None:
        rows["CLQR (approximate)"] = design
    exploring = bool(np.any(card.exploration)) and card.optimum is not None
    table = []
    for name, each in rows.items():
        row = [name, *cells(judge(problem, each))]
        if exploring:
            noisy = score(problem, each, exploration=card.exploration)
            row += [f"{noisy.cost:.7g}", percent(noisy.risk, 5)]
        if card.optimum is not None:
            gap = card.gap(each)
            row.append("-" if gap is None else f"{round(100 * gap, 4) + 0:.4f} %")
        table.append(row)
    last = [] if card.optimum is None else ["gap" if settings.lam else "cost over optimum"]
    print_table(["", "cost", "risk", "", *["cost*", "risk*"] * exploring, *[h + "*" * exploring for h in last]], table)
    notes = ["* With the exploration noise of training."] * exploring
    if settings.lam and card.optimum is not None:
        notes.append("The gap is in cost + lam·risk.")
    print(" ".join(notes) + "\n" * bool(notes))


def _design(problem: Problem, settings: learning.Settings) -> Controller | None:
    try:
        return solve(problem, lam=settings.lam, affine=settings.affine).controller
    except (InputError, InfeasibleError):
        return None


def _remedy(problem: Problem, settings: learning.Settings) -> str:
    if not score(problem, problem.lqr_gain).caveats:
        try:
            solve(problem, affine=settings.affine)
        except InfeasibleError as error:
            return f"By the model, {error}"
    return "Try more --steps with --resume, " + (
        "or a larger delta" if settings.affine else "--affine, or a larger delta"
    )
