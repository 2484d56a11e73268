"""A controller as a Python module. Names appear only inside string literals, escaped to plain ASCII."""

from cclqr_gym.problem.controller import Controller

from .literals import numbers, time_unit


def python_module(controller: Controller) -> str:
    """A module with `step(x)`, which imports nothing."""
    rows = "".join(f"    [{numbers(row)}],\n" for row in controller.K)
    limits, result = "", "u"
    if controller.input_limit is not None:
        lower, upper = controller.input_limit
        limits = f"LOWER = [{numbers(lower)}]\nUPPER = [{numbers(upper)}]\n"
        result = "[min(max(value, low), high) for value, low, high in zip(u, LOWER, UPPER)]"
    return f'''\
"""u = -K x + offset{", clipped to the input limits" * bool(limits)}. Written by cclqr-gym."""

STATES = {list(controller.states)!a}
INPUTS = {list(controller.inputs)!a}
DT = {controller.dt!r}
DT_UNIT = {None if controller.dt is None else time_unit(controller)!a}
K = [
{rows}]
OFFSET = [{numbers(controller.offset)}]
{limits}

def step(x):
    """The inputs, in the order of INPUTS, for a state in the order of STATES."""
    if len(x) != len(STATES):
        raise ValueError("the controller takes %d states, but found %d" % (len(STATES), len(x)))
    u = [offset - sum(k * value for k, value in zip(row, x)) for row, offset in zip(K, OFFSET)]
    return {result}
'''
