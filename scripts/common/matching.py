"""Whether a stored controller or problem is for the plant that a command runs on."""

import math
from pathlib import Path
from typing import Any

from cclqr_gym import Controller, InputError, Problem, load_problem
from cclqr_gym.core.storage import plain

from .console import warn

SAME_PERIOD = 0.01  # a fitted period is rounded, and a clock drifts
ROUND_OFF = 1e-10  # of each entry, so that a small one beside large ones still counts


def require_match(name: str, controller: Controller, problem: Problem) -> None:
    """Refuse other sizes or another order of the signals, and warn of another period."""
    if (len(controller.K), len(controller.states)) != (problem.m, len(problem.outputs)):
        raise InputError(
            f"{name} has {len(controller.states)} outputs and {len(controller.K)} inputs, unlike {problem.name}; "
            "name its plant with --problem"
        )
    signals = (
        ("takes its measurements", controller.states, problem.outputs),
        ("gives its inputs", controller.inputs, problem.inputs),
    )
    for does, own, needed in signals:
        if set(own) == set(needed) and own != needed:
            raise InputError(f"{name} {does} in the order {', '.join(own)}, unlike {problem.name}")
    if controller.dt and problem.dt and not math.isclose(controller.dt, problem.dt, rel_tol=SAME_PERIOD):
        warn(f"{name} is made for dt = {controller.dt:g}, but runs here at {problem.name}'s dt = {problem.dt:g}")


def as_stored(path: Path, problem: Problem) -> Problem:
    """The problem in that file if only round-off tells it from the given one, and otherwise the given one.

    A discretised plant's last digits depend on the machine and on SciPy's version. Stored work keeps its own.
    """
    try:
        stored = load_problem(path) if path.is_file() else problem
    except InputError:
        return problem
    return stored if _is_close(plain(stored.to_dict()), plain(problem.to_dict())) else problem


def _is_close(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_close(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_close, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=ROUND_OFF)
    return bool(one == other)
