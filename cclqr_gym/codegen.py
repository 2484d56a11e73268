"""Write a controller as a C header, a Python module, or MATLAB or NumPy arrays.

Users' names never become identifiers. They appear only inside string literals, escaped to plain ASCII.
"""

import io
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from . import validation as check
from .controller import Controller
from .errors import InputError
from .storage import atomic

__all__ = ["export"]

FORMATS = {".h": "c", ".py": "python", ".mat": "mat", ".npz": "npz"}
# No quote, backslash or question mark (trigraphs), and no star, so that a literal is safe in a comment too.
_PLAIN_IN_C = re.compile(rb"[A-Za-z0-9 _.,:;%()\[\]+=<>/-]")


def export(
    controller: Controller, path: str | PathLike[str], format: str | None = None, *, overwrite: bool = False
) -> None:
    """Write a controller in the format c, python, mat or npz; by default the one of the file's suffix."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'controller.h'}")
    if format is None and path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot tell the format of {path}; end its name in {', '.join(FORMATS)}, or give --format")
    kind = check.choice("format", format or FORMATS[path.suffix.lower()], FORMATS.values())
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another --out, or add --overwrite")
    if kind in ("c", "python"):
        source = c_header(controller, path.stem) if kind == "c" else python_module(controller)
        content = source.encode("ascii")
    else:
        content = _arrays(controller, kind)
    with atomic(path) as file:
        file.write(content)


def c_header(controller: Controller, name: str = "controller") -> str:
    """A C99 and C++ header with `NAME_step(x, u)`. Headers of different names can be included together."""
    prefix = "_".join(re.findall(r"[A-Za-z0-9]+", name))
    prefix = prefix if prefix[:1].isalpha() else f"controller_{prefix}".rstrip("_")
    macro = prefix.upper()
    m, n = controller.K.shape
    rows = "".join(f"        {{{_numbers(row)}}},\n" for row in controller.K)
    period = "" if controller.dt is None else f"#define {macro}_DT {controller.dt!r}\n"
    limits = clipping = ""
    if controller.input_limit is not None:
        limits = "".join(
            f"    static const double {side}[{m}] = {{{_numbers(values)}}};\n"
            for side, values in zip(("lower", "upper"), controller.input_limit, strict=True)
        )
        clipping = (
            "        if (next[i] < lower[i]) next[i] = lower[i];\n        if (next[i] > upper[i]) next[i] = upper[i];\n"
        )
    return f"""\
/* u = -K x + offset{", clipped to the input limits" * bool(limits)}. Written by cclqr-gym. */
#ifndef CCLQR_{macro}_H
#define CCLQR_{macro}_H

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
    static const double offset[{m}] = {{{_numbers(controller.offset)}}};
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


def python_module(controller: Controller) -> str:
    """A module with `step(x)`, which imports nothing."""
    rows = "".join(f"    [{_numbers(row)}],\n" for row in controller.K)
    limits, result = "", "u"
    if controller.input_limit is not None:
        lower, upper = controller.input_limit
        limits = f"LOWER = [{_numbers(lower)}]\nUPPER = [{_numbers(upper)}]\n"
        result = "[min(max(value, low), high) for value, low, high in zip(u, LOWER, UPPER)]"
    return f'''\
"""u = -K x + offset{", clipped to the input limits" * bool(limits)}. Written by cclqr-gym."""

STATES = {list(controller.states)!a}
INPUTS = {list(controller.inputs)!a}
DT = {controller.dt!r}
K = [
{rows}]
OFFSET = [{_numbers(controller.offset)}]
{limits}

def step(x):
    """The inputs, in the order of INPUTS, for a state in the order of STATES."""
    if len(x) != len(STATES):
        raise ValueError("the controller takes %d states, but found %d" % (len(STATES), len(x)))
    u = [offset - sum(k * value for k, value in zip(row, x)) for row, offset in zip(K, OFFSET)]
    return {result}
'''


def _numbers(values: Iterable[float]) -> str:
    """The shortest digits that read back as the same doubles."""
    return ", ".join(repr(float(value)) for value in values)


def _utf8(text: str) -> bytes:
    return text.encode(errors="backslashreplace")  # JSON can hold half of a surrogate pair


def _c_string(text: str) -> str:
    # Octal escapes end after three digits. Hexadecimal ones would swallow the letters that follow.
    return '"' + "".join(chr(b) if _PLAIN_IN_C.match(bytes([b])) else f"\\{b:03o}" for b in _utf8(text)) + '"'


def _arrays(controller: Controller, kind: str) -> bytes:
    unlimited = np.outer([-np.inf, np.inf], np.ones(len(controller.K)))
    lower, upper = unlimited if controller.input_limit is None else controller.input_limit
    arrays: dict[str, Any] = {"K": controller.K, "offset": controller.offset, "u_min": lower, "u_max": upper}
    for key, names in (("states", controller.states), ("inputs", controller.inputs)):
        # Objects become MATLAB's cell arrays, but in NumPy's format they would be pickles.
        arrays[key] = np.array([_utf8(name).decode() for name in names], object if kind == "mat" else str)
    if controller.dt is not None:
        arrays["dt"] = controller.dt
    buffer = io.BytesIO()
    if kind == "mat":
        scipy.io.savemat(buffer, arrays, oned_as="column")
    else:
        np.savez(buffer, **arrays)
    return buffer.getvalue()
