"""A controller as a Python module. Names appear only inside string literals, escaped to plain ASCII."""

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller

from .literals import law, memory_arrays, numbers, time_unit

_WITHOUT_MEMORY = '''
def step(x):
    """The inputs, in the order of INPUTS, for a state in the order of STATES."""
    if len(x) != len(STATES):
        raise ValueError("the controller takes %d states, but found %d" % (len(STATES), len(x)))
    u = [offset - sum(k * value for k, value in zip(row, x)) for row, offset in zip(K, OFFSET)]
    return {result}
'''
_WITH_MEMORY = '''
def init(y=None, u=None):
    """A state: at rest on the set point or, given the present measurement and input, one that goes on from them."""
    if y is None and u is None:
        return list(START)
    return _sums(START_OFFSET, (START_Y, y), (START_U, u))


def output(state, y):
    """The inputs that the controller wants, in the order of INPUTS, for a measurement in the order of OUTPUTS."""
    u = _sums(OFFSET, (K, [-value for value in list(y) + list(state)]))
    return {result}


def advance(state, y, applied):
    """End a step, in place, with the inputs that were really applied: in manual mode, or after a limiter."""
{advance}


def step(state, y):
    """The inputs for this step's measurement. The state is advanced in place."""
    u = output(state, y)
    advance(state, y, u)
    return u


def _sums(constant, *terms):
    result = list(constant)
    for matrix, vector in terms:
        if len(vector) != len(matrix[0]):
            raise ValueError("the controller takes %d measurements and %d inputs" % (len(OUTPUTS), len(INPUTS)))
        result = [total + sum(a * b for a, b in zip(row, vector)) for total, row in zip(result, matrix)]
    return result
'''
_ADVANCE = "    state[:] = _sums(DRIFT, (F, state), (G, y), (H, applied))"
_ADVANCE_WITH_HANDOVER = """\
    # A limited input's command may pass its limit by the dead zone, which noise does, without being pulled back.
    sides = [int(value >= high) - int(value <= low) for value, low, high in zip(applied, LOWER, UPPER)]
    commands = _sums(OFFSET, (K, [-value for value in list(y) + list(state)]))
    beyond = [command - value for command, value in zip(commands, applied)]
    spared = [abs(side) * min(max(value, -zone), zone) for side, value, zone in zip(sides, beyond, DEAD_ZONE)]
    following = _sums(DRIFT, (F, state), (G, y), (H, applied), (SPARE, spared))
    # The inputs return to their cheapest shares of a load once no limit has stood in the way for a while.
    held = [value if abs(value) > least else side for side, value, least in zip(sides, beyond, TOLERANCE)]
    pushes = _sums([0.0] * len(INPUTS), (PUSH, state))
    wait = max(state[TIMER.index(1.0)] - PACE[0], float(any(side * push > 0 for side, push in zip(held, pushes))))
    parts = zip(following, TIMER, RELEASE, state)
    state[:] = [value + timer * wait - (1 - wait) ** 4 * release * z for value, timer, release, z in parts]"""


def python_module(controller: Controller) -> str:
    """A module that imports nothing, with `step(x)` or, for a controller with memory, `init` and `step(state, y)`."""
    arrays, result = {"K": controller.K, "offset": controller.offset} | memory_arrays(controller), "u"
    if controller.input_limit is not None:
        arrays |= dict(zip(("lower", "upper"), controller.input_limit, strict=True))
        result = "[min(max(value, low), high) for value, low, high in zip(u, LOWER, UPPER)]"
    elif controller.filter is not None and controller.filter.handover is not None:
        arrays |= dict(zip(("lower", "upper"), controller.filter.handover.limits, strict=True))
    names, functions = ("STATES", _WITHOUT_MEMORY) if controller.filter is None else ("OUTPUTS", _WITH_MEMORY)
    return f'''\
"""{law(controller)}. Written by cclqr-gym."""

{names} = {list(controller.states)!a}
INPUTS = {list(controller.inputs)!a}
DT = {controller.dt!r}
DT_UNIT = {None if controller.dt is None else time_unit(controller)!a}
{"".join(_constant(name.upper(), values) for name, values in arrays.items())}
{functions.format(result=result, advance=_ADVANCE_WITH_HANDOVER if "release" in arrays else _ADVANCE)}'''


def _constant(name: str, values: Array) -> str:
    content = numbers(values) if values.ndim == 1 else "".join(f"\n    [{numbers(row)}]," for row in values) + "\n"
    return f"{name} = [{content}]\n"
