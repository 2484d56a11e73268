"""Whether a stored controller is for the plant that a command runs it on."""

import math

from cclqr_gym import Controller, InputError, Problem

from .console import warn

SAME_PERIOD = 0.01  # a fitted period is rounded, and a clock drifts


def require_match(name: str, controller: Controller, problem: Problem) -> None:
    """Refuse other sizes or another order of the signals, and warn of another period."""
    if (len(controller.K), len(controller.states)) != (problem.m, len(problem.outputs)):
        raise InputError(
            f"{name} has {len(controller.states)} readings and {len(controller.K)} inputs, unlike {problem.name}; "
            "name its plant with --problem"
        )
    signals = (
        ("takes its readings", controller.states, problem.outputs),
        ("gives its inputs", controller.inputs, problem.inputs),
    )
    for does, own, needed in signals:
        if set(own) == set(needed) and own != needed:
            raise InputError(f"{name} {does} in the order {', '.join(own)}, unlike {problem.name}")
    if controller.dt and problem.dt and not math.isclose(controller.dt, problem.dt, rel_tol=SAME_PERIOD):
        warn(f"{name} is made for dt = {controller.dt:g}, but runs here at {problem.name}'s dt = {problem.dt:g}")
