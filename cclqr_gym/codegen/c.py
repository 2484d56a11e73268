"""A controller as a C header. Names appear only inside string literals, escaped to plain ASCII."""

import re
import unicodedata
import zlib

from cclqr_gym.core.storage import json_bytes
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller

from .literals import law, memory_arrays, numbers, time_unit, utf8

# No quote, backslash or question mark (trigraphs), and no star, so that a literal is safe in a comment too.
_PLAIN_IN_C = re.compile(rb"[A-Za-z0-9 _.,:;%()\[\]+=<>/-]")


def c_header(controller: Controller, name: str = "controller") -> str:
    """A header for C99 and C++, which includes and allocates nothing. Headers of different names can go together."""
    prefix = _identifier(name)
    macro, memory = prefix.upper(), controller.filter
    # With the name alone, a second controller of the same name would be left out without a word.
    guard = f"CCLQR_{macro}_{zlib.crc32(prefix.encode() + json_bytes(controller.to_dict())):08X}_H"
    signal, letter = ("STATE", "x") if memory is None else ("OUTPUT", "y")
    sizes: dict[str, object] = {f"{signal}S": len(controller.states), "INPUTS": len(controller.inputs)}
    if memory is not None:
        sizes["MEMORY"] = memory.size
    if controller.dt is not None:
        sizes |= {"DT": repr(controller.dt), "DT_UNIT": _c_string(time_unit(controller))}
    defines = "".join(f"#define {macro}_{key} {value}\n" for key, value in sizes.items())
    return f"""\
/* {law(controller)}. Written by cclqr-gym. */
#ifndef {guard}
#define {guard}

{defines}
/* The order of {letter} and of u, as initialisers for arrays of strings. */
#define {macro}_{signal}_NAMES {{{", ".join(map(_c_string, controller.states))}}}
#define {macro}_INPUT_NAMES {{{", ".join(map(_c_string, controller.inputs))}}}

{_without_memory(controller, prefix) if memory is None else _with_memory(controller, prefix)}
#endif
"""


def _without_memory(controller: Controller, prefix: str) -> str:
    m, n = controller.K.shape
    return f"""\
/* Call once a step with the measured state x, and apply u until the next call. A NaN in x gives NaN. */
static inline void {prefix}_step(const double x[{n}], double u[{m}])
{{
{_input_law(controller, {"x": n})}}}
"""


def _with_memory(controller: Controller, prefix: str) -> str:
    arrays, p, m = memory_arrays(controller), len(controller.states), len(controller.inputs)
    size, state = len(arrays["F"]), f"{prefix}_state"

    def constants(*names: str) -> str:
        return "".join(_constant(name, arrays[name]) for name in names)

    return f"""\
/* The controller's memory. Keep one for each loop that it runs. */
typedef struct {{ double z[{size}]; }} {state};

/* Start at rest on the set point. */
static inline void {prefix}_init({state} *s)
{{
{constants("start")}    for (int i = 0; i < {size}; i++) s->z[i] = start[i];
}}

/* Or start from the present measurement y and input u, so that the first step at that measurement gives u again. */
static inline void {prefix}_init_from({state} *s, const double y[{p}], const double u[{m}])
{{
{constants("start_y", "start_u", "start_offset")}    for (int i = 0; i < {size}; i++) {{
        s->z[i] = start_offset[i];
        for (int j = 0; j < {p}; j++) s->z[i] += start_y[i][j] * y[j];
        for (int j = 0; j < {m}; j++) s->z[i] += start_u[i][j] * u[j];
    }}
}}

/* The input that the controller wants at the measurement y. The memory stays as it is. */
static inline void {prefix}_output(const {state} *s, const double y[{p}], double u[{m}])
{{
{_input_law(controller, {"y": p, "s->z": size})}}}

/* End a step with the input that was really applied: in manual mode, or after a limiter of your own. */
static inline void {prefix}_advance({state} *s, const double y[{p}], const double applied[{m}])
{{
{constants("F", "G", "H", "drift")}    double next[{size}];
    for (int i = 0; i < {size}; i++) {{
        next[i] = drift[i];
        for (int j = 0; j < {size}; j++) next[i] += F[i][j] * s->z[j];
        for (int j = 0; j < {p}; j++) next[i] += G[i][j] * y[j];
        for (int j = 0; j < {m}; j++) next[i] += H[i][j] * applied[j];
    }}
{_handover(controller)}    for (int i = 0; i < {size}; i++) s->z[i] = next[i];
}}

/* Call once a step with the measurement y; apply u until the next call. A NaN in y gives NaN until the next init. */
static inline void {prefix}_step({state} *s, const double y[{p}], double u[{m}])
{{
    double wanted[{m}]; /* so that u may be the same array as y */
    {prefix}_output(s, y, wanted);
    {prefix}_advance(s, y, wanted);
    for (int i = 0; i < {m}; i++) u[i] = wanted[i];
}}
"""


def _handover(controller: Controller) -> str:
    """Statements that change the next state, for a memory that has a `Handover`."""
    if controller.filter is None or (handover := controller.filter.handover) is None:
        return ""
    arrays = {key: getattr(handover, key) for key in ("K", "offset", "dead_zone", "tolerance", "push")}
    arrays |= dict(zip(("lower", "upper"), handover.limits, strict=True))
    p, size = len(controller.states), controller.filter.size
    return f"""\
{"".join(_constant(name, values) for name, values in arrays.items())}\
    /* A limited input's command may pass its limit by the dead zone, which noise does, without being pulled back. */
    double timer = s->z[{handover.timer}] - {handover.pace!r};
    if (timer < 0.0) timer = 0.0;
    for (int k = 0; k < {len(controller.K)}; k++) {{
        const int at_limit = (applied[k] >= upper[k]) - (applied[k] <= lower[k]);
        double beyond = offset[k] - applied[k], pushed = 0.0;
        for (int j = 0; j < {p}; j++) beyond -= K[k][j] * y[j];
        for (int j = 0; j < {size}; j++) beyond -= K[k][{p} + j] * s->z[j];
        for (int j = 0; j < {handover.count}; j++) pushed += push[k][j] * s->z[{handover.first} + j];
        const int held = beyond > tolerance[k] ? 1 : beyond < -tolerance[k] ? -1 : at_limit;
        if (held * pushed > 0.0) timer = 1.0;
        if (!at_limit) continue;
        if (beyond < -dead_zone[k]) beyond = -dead_zone[k];
        if (beyond > dead_zone[k]) beyond = dead_zone[k];
        for (int i = {handover.first}; i < {size}; i++) next[i] += H[i][k] * beyond;
    }}
    /* The inputs return to their cheapest shares of a load once no limit has stood in the way for a while. */
    const double calm = (1.0 - timer) * (1.0 - timer), release = calm * calm * {handover.rate!r};
    for (int i = {handover.first}; i < {handover.timer}; i++) next[i] -= release * s->z[i];
    next[{handover.timer}] = timer;
"""


def _input_law(controller: Controller, parts: dict[str, int]) -> str:
    """Statements that set u from the arrays with these names and sizes, which together meet the columns of K."""
    m, first, sums = len(controller.K), 0, ""
    for name, size in parts.items():
        sums += (
            f"        for (int j = 0; j < {size}; j++) feedback += K[i][{f'{first} + ' * bool(first)}j] * {name}[j];\n"
        )
        first += size
    constants, clipping = _constant("K", controller.K) + _constant("offset", controller.offset), ""
    if controller.input_limit is not None:
        constants += "".join(map(_constant, ("lower", "upper"), controller.input_limit))
        clipping = (
            "        if (next[i] < lower[i]) next[i] = lower[i];\n        if (next[i] > upper[i]) next[i] = upper[i];\n"
        )
    return f"""\
{constants}    double next[{m}]; /* so that u may be the same array as {next(iter(parts))} */
    for (int i = 0; i < {m}; i++) {{
        double feedback = 0.0;
{sums}        next[i] = offset[i] - feedback;
{clipping}    }}
    for (int i = 0; i < {m}; i++) u[i] = next[i];
"""


def _constant(name: str, values: Array) -> str:
    content = (
        numbers(values) if values.ndim == 1 else "".join(f"\n        {{{numbers(row)}}}," for row in values) + "\n    "
    )
    return f"    static const double {name}{''.join(f'[{size}]' for size in values.shape)} = {{{content}}};\n"


def _identifier(name: str) -> str:
    """The name's Latin letters and digits, and the code point of each letter in another script."""
    words = re.findall(r"[A-Za-z0-9]+|[^\W_]", name)
    has_latin = bool(re.search("[A-Za-z]", name))
    kept = [word for word in words if word.isascii() or not (has_latin and "LATIN" in unicodedata.name(word, ""))]
    prefix = "_".join(word if word.isascii() else f"u{ord(word):04x}" for word in kept)
    return prefix if prefix[:1].isalpha() else f"controller_{prefix}".rstrip("_")


def _c_string(text: str) -> str:
    # Octal escapes end after three digits. Hexadecimal ones would swallow the letters that follow.
    return '"' + "".join(chr(b) if _PLAIN_IN_C.match(bytes([b])) else f"\\{b:03o}" for b in utf8(text)) + '"'
