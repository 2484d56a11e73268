"""Compare controllers on the same noise."""

import argparse
import functools
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cclqr_gym import Controller, InputError, Problem, evaluate, load_problem, solve
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.core.intervals import mean_interval
from cclqr_gym.core.storage import plain
from cclqr_gym.core.validation import choice
from cclqr_gym.envs.evaluation import Evaluation, burn_in_steps
from cclqr_gym.exact.optimum import Solution
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.console import warn
from cclqr_gym.scripts.common.performance import lqr
from cclqr_gym.scripts.common.printing import print_table

BASELINES = ("lqr", "clqr", "mpc")
# The default steps: about a second for a gain, and a minute for MPC.
STEPS, MPC_STEPS = 1_000_000, 200_000
SAME_PERIOD = 0.01  # a fitted period is rounded, and a clock drifts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "controllers",
        nargs="+",
        metavar="CONTROLLER",
        help="lqr, clqr, mpc, a run folder or a controller.json",
    )
    parser.add_argument(
        "--lam",
        type=options.each(options.not_negative),
        metavar="L",
        help="mpc's multiplier (default: clqr's)",
    )
    parser.add_argument(
        "--delta",
        type=options.each(options.probability),
        metavar="D",
        help="clqr's delta (default: the problem's own)",
    )
    options.add_problem(parser, None, "that of the runs, or else uav")
    options.add_affine(parser)
    parser.add_argument(
        "--steps", type=options.count, metavar="N", help="for each controller (default: 1e6, or 2e5 with mpc)"
    )
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="seeds the noise (default: 0)")
    parser.add_argument("--json", action="store_true", help="print a JSON list and nothing else")
    options.add_mpc(parser)


def run(args: argparse.Namespace) -> int:
    names = [
        name
        if Path(name).exists() or Path(name).suffix or Path(name).name != name
        else choice("controller", name, BASELINES)
        for name in args.controllers
    ]
    problem = _problem(args.problem, [Path(name) for name in names if name not in BASELINES]).with_delta(args.delta)
    optimum = functools.cache(lambda: solve(problem, affine=args.affine))
    policies = [_policy(name, problem, optimum, args) for name in names]
    steps, burn_in = (
        args.steps or (MPC_STEPS if "mpc" in names else STEPS),
        burn_in_steps(problem, policies),
    )
    found = [evaluate(problem, policy, steps=steps, seed=args.seed, burn_in=burn_in) for policy in policies]
    entries = [_entry(*each) for each in zip(names, policies, found, strict=True)]
    if args.json:
        print(json.dumps(plain(entries), indent=2))
        return 0
    print(f"{problem.name}: {found[0].steps:,} steps each on the same noise, with 95 % intervals\n")
    headers = ["", "cost", "exact", f"over {names[0]}", "risk (%)", "exact", "decision"]
    print_table(
        headers,
        [[entry["name"], *_cells(entry, each, found[0])] for entry, each in zip(entries, found, strict=True)],
    )
    for entry in entries:
        for note in entry["notes"]:
            print(f"{entry['name']}: {note}")
    return 0


def _problem(given: str | None, runs: list[Path]) -> Problem:
    """The problem that was asked for or, failing that, the one that the runs were made on."""
    folders = [path if path.is_dir() else path.parent for path in runs]
    stored = [load_problem(folder) for folder in folders if given is None and (folder / "problem.json").is_file()]
    plants = [{**problem.with_delta(0.5).to_dict(), "name": ""} for problem in stored]
    if any(plant != plants[0] for plant in plants):
        raise InputError("these runs were made on different problems; choose one with --problem")
    return stored[0] if stored else load_problem(given or "uav")


def _policy(name: str, problem: Problem, optimum: Callable[[], Solution], args: argparse.Namespace) -> Any:
    if name == "lqr":
        return lqr(problem)
    if name == "clqr":
        return optimum().controller
    if name == "mpc":
        from cclqr_gym.baselines import ScenarioMPC
        from cclqr_gym.exact.optimum import require_linear

        require_linear(problem, "scenario MPC")
        lam = args.lam or optimum().lam
        return ScenarioMPC(problem, lam, scenarios=args.scenarios, horizon=args.horizon, seed=args.seed)
    controller = Controller.load(name)
    if (len(controller.K), len(controller.states)) != (problem.m, len(problem.outputs)):
        raise InputError(
            f"{name} has {len(controller.states)} readings and {len(controller.K)} inputs, unlike {problem.name}; "
            "name its plant with --problem"
        )
    if set(controller.states) == set(problem.outputs) and controller.states != problem.outputs:
        raise InputError(
            f"{name} takes its readings in the order {', '.join(controller.states)}, unlike {problem.name}"
        )
    if controller.dt and problem.dt and not math.isclose(controller.dt, problem.dt, rel_tol=SAME_PERIOD):
        warn(f"{name} is made for dt = {controller.dt:g}, but runs here at {problem.name}'s dt = {problem.dt:g}")
    return controller


def _entry(name: str, policy: Any, found: Evaluation) -> dict[str, Any]:
    exact = None if found.diverged else found.exact
    notes = [] if exact is None else [f"not exact: {caveat}" for caveat in exact.caveats]
    notes += [caveat for caveat in found.caveats if f"not exact: {caveat}" not in notes]
    entry = {"name": name} | {
        key: getattr(found, key) for key in ("cost", "cost_ci", "risk", "risk_ci", "diverged", "seconds_per_decision")
    }
    entry["exact_cost"] = exact.cost if exact and exact.cost_is_exact else None
    entry["exact_risk"] = exact.risk if exact and not exact.caveats else None
    if name == "mpc":
        entry["node_limit_hits"] = policy.node_limit_hits
        notes.append(
            f"lam = {numbers(policy.lam)}; "
            f"the node limit stopped {policy.node_limit_hits} of {policy.decisions:,} searches"
        )
    return entry | {"notes": notes}


def _cells(entry: dict[str, Any], found: Evaluation, first: Evaluation) -> list[str]:
    time = f"{1e6 * found.seconds_per_decision:,.0f} µs"
    if found.diverged:
        return ["diverges", "", "", "", "", time]
    difference = ""
    if found is not first and math.isfinite(found.cost_ci[1] + first.cost_ci[1]):
        low, high = mean_interval(found.replica_costs - first.replica_costs)
        difference = f"{(low + high) / 2:+.3g} ± {(high - low) / 2:.2g}"
    risks = [
        f"{100 * r:.4g} [{100 * low:.4g}, {100 * high:.4g}]"
        for r, (low, high) in zip(found.risk, found.risk_ci, strict=True)
    ]
    return [
        f"{found.cost:.5g} ± " + (f"{margin:.2g}" if math.isfinite(margin := found.cost_ci[1] - found.cost) else "?"),
        "" if entry["exact_cost"] is None else f"{entry['exact_cost']:.5g}",
        difference,
        "\n".join(risks),
        "" if entry["exact_risk"] is None else percent(entry["exact_risk"]).replace(" %", "").replace(", ", "\n"),
        time,
    ]


if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
