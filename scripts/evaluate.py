"""Compare controllers on the same noise."""

import argparse
import functools
import json
import math
import sys
from pathlib import Path
from typing import Any

from cclqr_gym import Controller, InputError, Problem, evaluate, solve
from cclqr_gym.certification.evaluation import Evaluation, burn_in_steps
from cclqr_gym.certification.intervals import mean_interval
from cclqr_gym.core.formatting import numbers, percent, round_count
from cclqr_gym.core.storage import plain
from cclqr_gym.core.validation import choice
from cclqr_gym.exact.optimum import Solution, require_linear
from cclqr_gym.exact.programming.policy import require_small
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common import options
from cclqr_gym.scripts.common.matching import require_match
from cclqr_gym.scripts.common.performance import lqr
from cclqr_gym.scripts.common.printing import print_table
from cclqr_gym.scripts.common.simulation import SimulatedTask, Simulation

BASELINES = ("lqr", "clqr", "mpc", "dp")
# The default steps: about a second for a gain, and a minute for MPC.
STEPS, MPC_STEPS = 1_000_000, 200_000
SIMULATOR_SECONDS, MIN_SIMULATOR_STEPS = 10, 5000  # for each controller, by the simulator's speed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "controllers",
        nargs="+",
        metavar="CONTROLLER",
        help="lqr, clqr (the paper's Gaussian design), mpc, dp (dynamic programming), a run folder, a controller.json, "
        "or the .zip of a Stable-Baselines3 model, which holds pickles: give only your own",
    )
    parser.add_argument(
        "--lam",
        type=options.each(options.not_negative),
        metavar="L",
        help="the multiplier of mpc, dp and a model's gap (default: clqr's, or the environment's)",
    )
    parser.add_argument(
        "--delta",
        type=options.each(options.probability),
        metavar="D",
        help="clqr's delta (default: the problem's own)",
    )
    options.add_problem(parser, None, "that of the runs, or else uav")
    parser.add_argument(
        "--env",
        metavar="E",
        help="what a model was trained on: an id such as cclqr/UAV-v0, or FILE.py:NAME that makes it, wrappers and all",
    )
    parser.add_argument("--vec-normalize", type=Path, metavar="FILE", help="the saved VecNormalize of that environment")
    options.add_simulator(parser)
    options.add_copies(parser)
    options.add_affine(parser)
    parser.add_argument(
        "--steps",
        type=options.count,
        metavar="N",
        help="for each controller (default: 1e6, or fewer for mpc, a model or a simulator)",
    )
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="seeds the noise (default: 0)")
    parser.add_argument("--json", action="store_true", help="print a JSON list and nothing else")
    options.add_mpc(parser)


def run(args: argparse.Namespace) -> int:
    options.require_small_plan(args)
    names = [
        name
        if Path(name).exists() or Path(name).suffix or Path(name).name != name
        else choice("controller", name, BASELINES)
        for name in args.controllers
    ]
    names = [f"./{name}" if name == "dp" and Path(name).exists() else name for name in names]  # a run keeps its name
    plant = _plant(args, [Path(name) for name in names if name not in BASELINES]).with_delta(args.delta)
    has_model = any(map(options.is_model, names))
    if has_model or args.env or args.vec_normalize or args.problem == options.task_of(args.problem):
        return _on_environment(plant, names, args)
    policies, found = _on_model(plant, names, args) if isinstance(plant, Problem) else _on_simulator(plant, names, args)
    entries = [_entry(*each) for each in zip(names, policies, found, strict=True)]
    if args.json:
        print(json.dumps(plain(entries), indent=2))
        return 0
    print(f"{plant.name}: {found[0].steps:,} steps each on the same noise, with 95 % intervals\n")
    rows = [["", "cost", "exact", f"over {names[0]}", "risk (%)", "exact", "decision"]]
    rows += [[entry["name"], *_cells(entry, each, found[0])] for entry, each in zip(entries, found, strict=True)]
    shown = [i for i, header in enumerate(rows[0]) if header != "exact" or any(row[i] for row in rows[1:])]
    headers, *cells = ([row[i] for i in shown] for row in rows)
    print_table(headers, cells)
    for entry in entries:
        for note in entry["notes"]:
            print(f"{entry['name']}: {note}")
    return 0


def _plant(args: argparse.Namespace, runs: list[Path]) -> Problem | SimulatedTask:
    """The problem or task that was asked for or, failing that, the one that the runs were made on."""
    folders = [path if path.is_dir() else path.parent for path in runs if args.problem is None]
    stored = [options.plant_of(args, folder) for folder in folders if (folder / "problem.json").is_file()]
    plants = [{**plant.with_delta(0.5).to_dict(), "name": ""} for plant in stored]
    if any(plant != plants[0] for plant in plants):
        raise InputError("these runs were made on different problems; choose one with --problem")
    return stored[0] if stored else options.plant_of(args, args.problem)


def _on_environment(plant: Problem | SimulatedTask, names: list[str], args: argparse.Namespace) -> int:
    from cclqr_gym.scripts.common.agent_scores import report

    if not isinstance(plant, Problem) or args.workers:
        raise InputError("--simulator and --workers take run folders and controller.json files, and no model or --env")
    if args.env and args.problem:
        raise InputError("give --env or --problem, not both: an environment has its own problem")
    report(names, plant, args, lambda name, problem, lam: _policy(name, problem, lam, args))
    return 0


def _on_model(problem: Problem, names: list[str], args: argparse.Namespace) -> tuple[list[Any], list[Evaluation]]:
    if args.workers:
        raise InputError("--workers is for --simulator")
    policies = [_policy(name, problem, args.lam, args) for name in names]
    steps, burn_in = args.steps or (MPC_STEPS if "mpc" in names else STEPS), burn_in_steps(problem, policies)
    return policies, [evaluate(problem, policy, steps=steps, seed=args.seed, burn_in=burn_in) for policy in policies]


def _on_simulator(
    task: SimulatedTask, names: list[str], args: argparse.Namespace
) -> tuple[list[Any], list[Evaluation]]:
    from cclqr_gym.scripts.common.assessment import assess

    if baselines := [name for name in names if name in BASELINES]:
        raise InputError(f"{baselines[0]} needs a model, which a simulator is not. Give a run of solve or fit instead")
    controllers = [_stored(name, task.task.outline) for name in names]
    with Simulation(task, args.workers, args.timeout) as simulation:
        simulation.find_operating_input()
        usual = min(max(SIMULATOR_SECONDS * simulation.pool.speed, MIN_SIMULATOR_STEPS), STEPS)
        found = assess(simulation, controllers, args.steps or round_count(usual), args.seed)
    return controllers, [each.evaluation for each in found]


def _policy(name: str, problem: Problem, lam: Any, args: argparse.Namespace) -> Any:
    if name not in BASELINES:
        return _stored(name, problem)
    if name == "lqr":
        return lqr(problem)
    if name == "clqr":
        return _clqr(problem, args.affine).controller
    if name == "mpc":
        require_linear(problem, "scenario MPC")
    else:
        require_small(problem)
    from cclqr_gym.baselines import DynamicProgramming, ScenarioMPC

    lam = _clqr(problem, args.affine).lam if lam is None else lam
    if name == "dp":
        return DynamicProgramming(problem, lam)
    return ScenarioMPC(problem, lam, scenarios=args.scenarios, horizon=args.horizon, seed=args.seed)


@functools.lru_cache(maxsize=1)
def _clqr(problem: Problem, affine: bool) -> Solution:
    return solve(problem, affine=affine, gaussian=True)


def _stored(name: str, problem: Problem) -> Controller:
    require_match(name, controller := Controller.load(name), problem)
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
    if name == "dp":
        entry |= {"value": policy.value, "error": policy.error}
        least = f"the least cost + lam·risk of any policy is {policy.value:.6g}"
        notes.append(f"lam = {numbers(policy.lam)}; {least}, with a grid error of about {policy.error:.1g}")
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
        f"{100 * r:.4g} [{round(100 * low, 12):.4g}, {100 * high:.4g}]"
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
