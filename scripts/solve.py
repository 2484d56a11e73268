"""Compute the best linear or affine controller from the model."""

import argparse
import sys
from collections import deque
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import numpy as np

from cclqr_gym import Controller, InfeasibleError, InputError, Problem, load_problem
from cclqr_gym.core.formatting import numbers, percent, percents_apart
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.design.saturation import backed_off, failure, saturates
from cclqr_gym.exact.descent import descend
from cclqr_gym.exact.optimum import solve
from cclqr_gym.exact.progress import searching
from cclqr_gym.exact.proof import GAP_TOLERANCE, Goal, Solution
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.noise import Gaussian
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.console import warn
from cclqr_gym.scripts.common.performance import (
    ABOVE_DELTA,
    MET,
    MISSED,
    UNCONFIRMED,
    cells,
    delta_status,
    lqr,
    lqr_name,
    performance,
)
from cclqr_gym.scripts.common.printing import print_controller, print_table
from cclqr_gym.scripts.runs import run_folder
from cclqr_gym.scripts.runs.output import open_output

METHODS = ("riccati", "sdp", "npg", "gnpg")
AGREEMENT = 1e-4  # the accuracy that the manual promises of every method
SAME_COST = 1e-9  # a difference of this share is round-off
SLOW_FILTER = 1 - 1e-5  # a pole beyond this comes as a rule from a noise that was given as zero
WORTH_SAYING = 1e-5  # a smaller improvement would not show in the printed digits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_goal(parser)
    options.add_problem(parser)
    options.add_affine(parser)
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="riccati",
        help="a search over Riccati equations (the default), the paper's SDP, or its known-model policy gradient",
    )
    parser.add_argument(
        "--gaussian",
        action="store_true",
        help="the paper's design, which takes any noise for a Gaussian; every other --method implies it",
    )
    options.add_out(parser, "print only")


def run(args: argparse.Namespace) -> int:
    problem = load_problem(args.problem).with_delta(args.delta)
    args.gaussian |= args.method != "riccati"
    with open_output(args.out) if args.out else nullcontext() as folder:
        keeps = run_folder.require_room(folder, "solve", args.overwrite, problem) if folder else []
        solution = exact = _solution(problem, args)
        if args.lam is None and not args.gaussian:
            solution = backed_off(problem, exact, args.affine)
        figures = performance(problem, solution.controller)
        if args.lam is None:
            figures["delta_status"] = _delta_status(problem, solution, figures)
        _print_solution(problem, args, solution, figures)
        _print_alternatives(problem, args, exact)
        if folder:
            with run_folder.replacing(folder, keeps) as draft:
                settings = {key: getattr(args, key) for key in ("method", "lam", "affine", "gaussian")}
                run_folder.describe(draft, "solve", settings, problem)
                results = figures | {"lam": solution.lam, "caveats": solution.score.caveats, "local": solution.local}
                results["lower_bound"] = solution.lower_bound
                results |= {} if solution.verdict is None else {"verdict": asdict(solution.verdict)}
                run_folder.finish_design(draft, problem, solution.controller, results)
            print(f"Wrote controller.json and summary.png to {args.out}")
    if figures["basis"] == "diverges":
        raise InfeasibleError("the design diverges within input_limit. Widen it, or raise R")
    if solution.verdict is not None and not solution.verdict.met:
        raise InfeasibleError(failure(solution.verdict))
    if figures.get("delta_status", MET) != MET:
        _report_miss(problem, figures, _is_mistaken(problem, args), saturates(problem, solution), args.gaussian)
    return 0


def _delta_status(problem: Problem, solution: Solution, figures: dict[str, Any]) -> str:
    """A verdict stands unless the figures, which are from other steps, refute it."""
    status = delta_status(problem.deltas, figures)
    if solution.verdict is None or status in ABOVE_DELTA:
        return status
    return MET if solution.verdict.met else UNCONFIRMED


def _is_mistaken(problem: Problem, args: argparse.Namespace) -> bool:
    """Whether the design takes the noise for a Gaussian, which it is not."""
    return args.gaussian and not isinstance(problem.noise, Gaussian)


def _solved(problem: Problem, args: argparse.Namespace, affine: bool = False) -> Solution:
    return solve(problem, lam=args.lam, affine=affine or args.affine, gaussian=args.gaussian)


def _report_miss(problem: Problem, figures: dict[str, Any], is_mistaken: bool, clips: bool, gaussian: bool) -> None:
    """Say that a design which had to approximate has missed delta, or may have. One that `clips` gets no allowance."""
    risk, delta = percents_apart(figures["risk"], problem.deltas, 3)
    remedy = "Use train, which needs none of its assumptions"
    if is_mistaken or (clips and gaussian):
        cause = f"The noise is {problem.noise.law}" if is_mistaken else "The inputs saturate"
        remedy = f"{cause}: use solve without --gaussian and --method"
    basis = "true" if figures["basis"] == "exact" else "simulated"
    message = f"the design's {basis} risk is {risk}, above delta = {delta}. {remedy}"
    if figures["delta_status"] == UNCONFIRMED:
        bound, delta = percents_apart(figures["risk_ci"][:, 1], problem.deltas, 3)
        message = (
            f"simulation cannot tell whether delta = {delta} is kept: the risk may be as high as {bound}. {remedy}"
        )
    if clips or figures["delta_status"] == MISSED:
        raise InfeasibleError(message)
    warn(message)


def _solution(problem: Problem, args: argparse.Namespace) -> Solution:
    if args.method == "riccati":
        return _solved(problem, args)
    if args.affine:
        raise InputError(f"--method {args.method} finds linear gains only; leave it out to use --affine")
    if args.method == "sdp":
        if args.lam is not None:
            raise InputError("the SDP needs a delta, and cannot take --lam; use another --method")
        from cclqr_gym.baselines.sdp import solve_sdp

        return solve_sdp(problem)
    # For a delta, the multiplier comes from the Riccati search, and the gradient method must then arrive there.
    reference = _solved(problem, args)
    lam = multipliers(reference.lam, len(problem.constraints))
    with searching(f"the best linear gain by {args.method}"):
        K = deque(descend(problem, lam, gauss_newton=args.method == "gnpg"), maxlen=1)[0]
    goal = Goal(problem, None if args.lam is None else lam)
    found = (solution := goal.tested(Controller.from_design(problem, K), lam, reference.lower_bound)).score
    if not np.allclose(
        [found.cost, *found.risk], [reference.score.cost, *reference.score.risk], rtol=AGREEMENT, atol=0
    ):
        raise InfeasibleError(
            f"--method {args.method} ended at cost {found.cost:.7g} and risk {percent(found.risk)}, which is not the "
            "best linear gain: the plant is too ill-conditioned for it, or has a duality gap. Use --method riccati"
        )
    return solution


def _print_solution(problem: Problem, args: argparse.Namespace, solution: Solution, figures: dict[str, Any]) -> None:
    goal = f"lam = {numbers(solution.lam)}" if args.lam else f"delta = {percent(problem.deltas)}"
    is_clqr = args.gaussian or isinstance(problem.noise, Gaussian)
    method = args.method if is_clqr else f"a search on the true risk under {problem.noise.law} noise"
    print(f"{problem.name}, {goal}, by {method}\n")
    print_controller(solution.controller, args.out)
    base, design = performance(problem, lqr(problem)), solution.score
    name = "CLQR" if is_clqr else "design"
    rows = [[name, *cells(figures)], [lqr_name(problem), *cells(base)]]
    if _is_mistaken(problem, args) and (loop := closed_loop(problem, solution.controller)) is not None:
        rows.insert(1, [f"{name}, were the noise Gaussian", f"{loop.cost:.7g}", percent(loop.risk), "approximate"])
    elif design.caveats:
        rows.insert(1, [f"{name}, by its formulas", f"{design.cost:.7g}", percent(design.risk), "approximate"])
    print_table(["", "cost", "risk", ""], rows)
    print(f"\nMultiplier: {numbers(solution.lam, 6)}")
    is_safe = solution.verdict is None or solution.verdict.met
    if is_safe and np.isfinite(extra := figures["cost"] - base["cost"]) and base["cost"] > 0:
        print(f"Price of safety over {lqr_name(problem)}: {extra:.6g} ({100 * extra / base['cost']:.3g} %)")
    if args.lam is None and not design.caveats:
        for label in np.array(problem.labels())[(solution.lam == 0) & (design.risk < (1 - AGREEMENT) * problem.deltas)]:
            print(f"Slack: {label} is met with room to spare.")
    if (verdict := solution.verdict) is not None and verdict.met:
        bound, delta = percents_apart(verdict.upper_bound, verdict.delta)
        print(
            f"The inputs saturate, so the design is backed off. Met: in a test of its own, the clipped loop has a "
            f"risk of {percent(verdict.risk)} on {verdict.steps:,} steps, below {bound} with 95 % confidence; "
            f"delta {delta}."
        )
    for caveat in dict.fromkeys((*design.caveats, *figures.get("notes", ()))):
        print(f"Note: {caveat}.")
    kind = "affine" if args.affine else "linear"
    if _is_mistaken(problem, args):
        print(f"Note: the design assumes Gaussian noise, but the noise is {problem.noise.law}.")
    elif solution.local:
        print(f"Note: this is the best {kind} controller found, and a better one may exist: {solution.unproven}.")
    else:
        counted = ", with the weights of integral counted" * bool(problem.integral)
        print(
            f"This is the proven optimum among {kind} controllers{counted}: the duality gap is under {GAP_TOLERANCE:g}."
        )
        print("A nonlinear policy may do better.")
    if problem.integral:
        print("Note: the weights of integral shape the design, but are left out of these costs.")


def _print_alternatives(problem: Problem, args: argparse.Namespace, solution: Solution) -> None:
    """What better sensors or an offset would save. Like the `solution`, they leave the input limits aside."""
    if not problem.reduction.exact:
        _print_cost_of_sensors(problem, args, solution)
    if not args.affine:
        _print_improvement_by_offset(problem, args, solution)


def _print_cost_of_sensors(problem: Problem, args: argparse.Namespace, solution: Solution) -> None:
    """What better sensors could save: perfect ones for the same signals, and for every state."""
    plain, found = problem.replace(integral=None) if problem.integral else problem, solution.score
    if problem.integral:  # the integrators' weights are not in the costs, which could then rank the sensors wrongly
        found = _solved(plain, args).score
        print(f"Without integral, the cost would be {found.cost:.7g}. The sensors are compared on that.")
    variants = {}
    if problem.sensor_noise.any():
        variants["With the same sensors free of noise"] = plain.replace(sensor_noise=None)
    if not problem.measures_every_state:
        variants["With every state measured exactly"] = plain.fully_measured()
    what, hedge = "cost + lam·risk" if args.lam else "cost", "about " * bool(found.caveats)
    ours = found.lagrangian(args.lam or 0)
    for name, variant in variants.items():
        try:
            better = _solved(variant, args).score.lagrangian(args.lam or 0)
        except InfeasibleError:
            continue
        if ours - better <= SAME_COST * abs(ours):
            print(f"{name}, the {what} would be the same.")
            continue
        share = f" ({100 * (ours - better) / better:.3g} %)" if better > 0 else ""
        print(f"{name}, the {what} would be {hedge}{better:.7g}: the sensors cost {ours - better:.4g}{share} more.")
    memory = problem.reduction.memory()
    if memory is not None and (radius := spectral_radius(memory.F[: problem.n, : problem.n])) > SLOW_FILTER:
        print(f"Note: the filter takes {1 / (1 - radius):.1g} steps to forget a wrong start. Check the noises' sizes.")


def _print_improvement_by_offset(problem: Problem, args: argparse.Namespace, linear: Solution) -> None:
    try:
        affine = _solved(problem, args, affine=True).score
    except InfeasibleError:
        return
    before, after = linear.score.lagrangian(args.lam or 0), affine.lagrangian(args.lam or 0)
    if after < before * (1 - WORTH_SAYING):
        what, hedge = "cost + lam·risk" if args.lam else "cost", "about " * bool(affine.caveats)
        print(f"An offset (--affine) would save {hedge}{before - after:.4g}, for a {what} of {after:.7g}.")


if __name__ == "__main__":
    sys.exit(main(["solve", *sys.argv[1:]]))
