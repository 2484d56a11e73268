"""The docs' table of algorithms on every task: python benchmarks/stock_algorithms.py [FOLDER [SWEEP'S FLAGS ...]]

It takes about two hours on two cores, and goes on from what the folder holds (default: runs/stock-algorithms).
"""

import contextlib
import csv
import sys
from pathlib import Path

import gymnasium as gym

from cclqr_gym import Controller, score, solve
from cclqr_gym.benchmark.yardsticks import best_known
from cclqr_gym.problem.files.loading import TASK_IDS
from cclqr_gym.scripts.cli import main

SEEDS = ("0", "1", "2")
# Each column's method and steps. The last aims at the problem's delta, and the others have the task's lam.
COLUMNS = {
    "PPO 1.5e5": ("ppo", "1.5e5"),
    "SAC 1e4": ("sac", "1e4"),
    "TD3 1e4": ("td3", "1e4"),
    "NPG 5e6": ("npg", "5e6"),
    "SysID 1e5": ("sysid", "1e5"),
    "PPO 6e4 with the callback": ("ppo", "6e4"),
}


def swept(task: str, column: str, folder: Path, flags: list[str]) -> dict[str, str]:
    """The row of `summary.csv` for a cell of the table."""
    (method, steps), out = COLUMNS[column], folder / task.removeprefix("cclqr/") / column.replace(" ", "-")
    deltas = ",".join(map(str, gym.make(task).unwrapped.problem.deltas))
    goal = ["--delta", deltas] if "callback" in column else []
    arguments = ["--problem", task, "--methods", method, "--steps", steps, "--seeds", *SEEDS, "--affine", *goal]
    with contextlib.redirect_stdout(sys.stderr):
        main(["sweep", *arguments, "--evaluation-steps", "1e5", "--out", str(out), *flags])
    with (out / "summary.csv").open() as file:
        return next(csv.DictReader(file))


def cell(row: dict[str, str], name: str, scale: float = 100) -> str:
    value, *interval = (
        f"{float(f'{scale * float(row[key]):.3g}'):g}" for key in (name, f"{name}_low", f"{name}_high") if row[key]
    )
    return value + (f" ({interval[0]}–{interval[1]})" if interval else "")


def print_table(headers: list[str], rows: list[list[str]]) -> None:
    print("\n" + "\n".join(f"| {' | '.join(row)} |" for row in [headers, ["---"] * len(headers), *rows]))


def tables(folder: Path, flags: list[str]) -> None:
    fixed, learned, to_delta = [], [], []
    for task in TASK_IDS.values():
        env, name = gym.make(task).unwrapped, f"`{task.removeprefix('cclqr/').removesuffix('-v0')}`"
        problem, lam, base = env.problem, env.lam, Controller(env.task.K, env.task.offset, filter=env.task.filter)
        best = best_known(problem, tuple(lam))
        controllers = base, Controller.from_design(problem), solve(problem, lam=lam, affine=True).controller
        zero, lqr, affine = (100 * (score(problem, each).lagrangian(lam) / best.value - 1) for each in controllers)
        *at_lam, at_delta = (swept(task, column, folder, flags) for column in COLUMNS)
        closed = [(zero - 100 * float(at_lam[0][key])) / (zero - affine) for key in ("gap", "gap_high")]
        fixed.append(
            [name, f"{lam[0]:g}", f"{best.value:.4g}", best.kind, f"{zero:.0f}", f"{lqr:.0f}", f"{affine:.0f}"]
        )
        learned.append([name, *(cell(row, "gap") for row in at_lam), f"{closed[0]:.1%} ({closed[1]:.1%})"])
        risks = [key for key in at_delta if key.startswith("risk") and not key.endswith(("low", "high"))]
        excess = cell(at_delta, "excess", 100 / solve(problem, affine=True).score.cost) if "excess" in at_delta else "-"
        deltas = ", ".join(f"{100 * delta:g}" for delta in problem.deltas)
        to_delta.append([name, deltas, ", ".join(cell(at_delta, key) for key in risks), excess])
    print_table(["task", "lam", "optimum", "of", "zero action", "LQR", "best affine"], fixed)
    print_table(["task", *list(COLUMNS)[:-1], "PPO closes (at worst)"], learned)
    print_table(["task", "delta (%)", "risk (%)", "excess (% of the least affine cost at delta)"], to_delta)


if __name__ == "__main__":
    tables(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/stock-algorithms"), sys.argv[2:])
