"""A controller as a C header. Names appear only inside string literals, escaped to plain ASCII."""

import re
import unicodedata
import zlib

from cclqr_gym.core.storage import json_bytes
from cclqr_gym.problem.controller import Controller

from .literals import numbers, time_unit, utf8

# No quote, backslash or question mark (trigraphs), and no star, so that a literal is safe in a comment too.
_PLAIN_IN_C = re.compile(rb"[A-Za-z0-9 _.,:;%()\[\]+=<>/-]")


def c_header(controller: Controller, name: str = "controller") -> str:
    """A C99 and C++ header with `NAME_step(x, u)`. Headers of different names can be included together."""
    prefix = _identifier(name)
    macro = prefix.upper()
    m, n = controller.K.shape
    rows = "".join(f"        {{{numbers(row)}}},\n" for row in controller.K)
    # With the name alone, a second controller of the same name would be left out without a word.
    guard = f"CCLQR_{macro}_{zlib.crc32(prefix.encode() + json_bytes(controller.to_dict())):08X}_H"
    period = ""
    if controller.dt is not None:
        period = f"#define {macro}_DT {controller.dt!r}\n#define {macro}_DT_UNIT {_c_string(time_unit(controller))}\n"
    limits = clipping = ""
    if controller.input_limit is not None:
        limits = "".join(
            f"    static const double {side}[{m}] = {{{numbers(values)}}};\n"
            for side, values in zip(("lower", "upper"), controller.input_limit, strict=True)
        )
        clipping = (
            "        if (next[i] < lower[i]) next[i] = lower[i];\n        if (next[i] > upper[i]) next[i] = upper[i];\n"
        )
    return f"""\
/* u = -K x + offset{", clipped to the input limits" * bool(limits)}. Written by cclqr-gym. */
#ifndef {guard}
#define {guard}

#define {macro}_STATES {n}
#define {macro}_INPUTS {m}
{period}
/* The order of x and of u, as initialisers for arrays of strings. */
#define {macro}_STATE_NAMES {{{", ".join(map(_c_string, controller.states))}}}
#define {macro}_INPUT_NAMES {{{", ".join(map(_c_string, controller.inputs))}}}

/* Call once a step with the measured state x, and apply u until the next call. A NaN in x gives NaN. */
static inline void {prefix}_step(const double x[{n}], double u[{m}])
{{
    static const double K[{m}][{n}] = {{
{rows}    }};
    static const double offset[{m}] = {{{numbers(controller.offset)}}};
{limits}    double next[{m}]; /* so that u may be the same array as x */
    for (int i = 0; i < {m}; i++) {{
        double feedback = 0.0;
        for (int j = 0; j < {n}; j++) feedback += K[i][j] * x[j];
        next[i] = offset[i] - feedback;
{clipping}    }}
    for (int i = 0; i < {m}; i++) u[i] = next[i];
}}

#endif
"""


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
