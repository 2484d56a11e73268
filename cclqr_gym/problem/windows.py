"""A controller with any memory, as one on a window of past measurements and inputs."""

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import is_stable
from cclqr_gym.core.validation import Array

from .controller import Controller
from .filter import Filter

LEFT_OUT = 1e-3  # of an input's whole response to a signal, which the window may fold into its oldest step
ROUND_OFF = 1e-10  # a response this much below the input's largest is none
MAX_NUMBERS = 256  # in a window that nobody asked for; a learner's work grows as their square
LONGEST = 5000  # steps of the response that are looked at
INTEGRATOR = 1e-9  # the distance from 1 of the pole of an integrator


def as_window(controller: Controller, output: Array, input: Array, most: int | None) -> tuple[int, Array, Array]:
    """The fewest steps, up to `most`, with the K and the offset that reproduce the controller on them.

    In a steady state the two agree exactly. Raises `InputError` if no window does.
    """
    p, m, memory = len(output), len(input), controller.filter
    if (len(controller.states), len(controller.K)) != (p, m):
        raise InputError(
            f"the controller to start from has {len(controller.states)} output(s) and {len(controller.K)} input(s), "
            f"but the plant has {p} and {m}"
        )
    if memory is None:
        return 0, controller.K, controller.offset
    direct, of_memory = np.hsplit(controller.K, [p])
    if (np.abs(np.linalg.eigvals(memory.F - memory.H @ of_memory) - 1) < INTEGRATOR).any():
        raise InputError("no window reproduces the controller to start from: it has an integrator, from integral")
    if not is_stable(memory.F):
        raise InputError("no window reproduces the controller to start from: its memory never fades")
    responses, settle = _responses(of_memory, memory), of_memory @ np.linalg.inv(np.eye(memory.size) - memory.F)
    later = np.cumsum(np.abs(responses[::-1]), axis=0)[::-1]
    whole = later[0] + np.abs(np.pad(direct, ((0, 0), (0, m))))
    steps = int((later > LEFT_OUT * whole + ROUND_OFF * whole.max(axis=1, keepdims=True)).any(axis=(1, 2)).sum())
    if steps > (MAX_NUMBERS // (p + m) if most is None else most):
        length = f"it takes {steps} steps" if steps < LONGEST else f"it would take over {LONGEST} steps"
        remedy = "which is too long to learn on" if most is None else f"but the history is {most}"
        raise InputError(f"no window reproduces the controller to start from: {length}, {remedy}")
    taps = responses[: (steps := max(steps, 1))]
    taps[-1] += settle @ np.hstack([memory.G, memory.H]) - taps.sum(axis=0)
    return steps, np.hstack([direct, *taps[:, :, :p], *taps[:, :, p:]]), controller.offset - settle @ memory.drift


def steady_offset(K: Array, offset: Array, rest: Array, input: Array) -> Array:
    """What u = offset - Kx adds to the operating `input` where x is at `rest`. Round-off counts as nothing."""
    shift = offset - K @ rest - input
    return np.where(np.abs(shift) > INTEGRATOR * (np.abs(K) @ np.abs(rest) + np.abs(input)), shift, 0.0)


def _responses(of_memory: Array, memory: Filter) -> Array:
    """At k, the gain on the measurement and the input of k + 1 steps before."""
    drives, found = np.hstack([memory.G, memory.H]), []
    for _ in range(LONGEST):
        found.append(of_memory @ drives)
        of_memory = of_memory @ memory.F
    return np.array(found)
