"""Pick a problem out of a MATLAB workspace, which as a rule holds much else."""

import difflib
import inspect
import io
import math
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.problem.noise import LAWS

from .parsers import MAX_VALUES, TOO_MANY
from .variables import LIMITS, SIGNALS, nested

# A name this like a key, and this long, is that key misspelt. Shorter names are all alike.
NEAR_MISS, MIN_LENGTH = 0.8, 4
LISTED = 12  # names in a message
_LABELS = ("name", "states", "inputs", "time_unit", "format", *SIGNALS[1:])  # to skip one is harmless, or is noticed
_NOISE_KEYS = {"law", "matrix", *(key for law in LAWS.values() for key in law.keys + law.optional_keys)}
_FLAT_KEYS = (
    *SIGNALS,
    *LIMITS,
    "input_limit_lower",
    "input_limit_upper",
    *sorted(f"noise_{key}" for key in _NOISE_KEYS),
)
_SYSTEM = "save its matrices: [A, B] = ssdata({0}); Ts = {0}.Ts"
_REMEDIES = dict.fromkeys(("ss", "tf", "zpk", "idss", "idtf"), _SYSTEM) | {
    "string": "save it as characters: {0} = cellstr({0})",
    "table": "save its numbers: {0} = table2array({0})",
}

Loader = Callable[[], Any]


@dataclass(frozen=True)
class _Object:
    """An instance of a MATLAB class, whose content only MATLAB can read."""

    kind: str

    def refusal(self, name: str) -> str:
        remedy = _REMEDIES.get(self.kind, "save plain arrays, cells or structs").format(name)
        return f"{name} is a MATLAB {self.kind} object, which only MATLAB can read; {remedy}"


def parse_mat(content: bytes, keys: Collection[str], notes: list[str]) -> dict[str, Any]:
    """The table of a problem or task with the given keys. `notes` gets what was used and what was skipped."""
    variables, objects, struct_names = _variables(content)
    if "Q" not in variables:  # the problem may have been saved as one struct
        structs = [found for name in struct_names if isinstance(found := variables[name](), dict) and "Q" in found]
        if len(structs) > 1:
            raise InputError(f"it holds {len(structs)} structs that could each be the problem; save one")
        variables = {key: partial(structs[0].get, key) for key in structs[0]} if structs else variables
    integrated = [name for name in variables if name.startswith("integral_")]
    names = _key_names(list(variables), [*keys, *_FLAT_KEYS, *integrated])
    if "constraints" in names:  # flat variables beside the struct are what it was made from
        names = {key: name for key, name in names.items() if key not in (*SIGNALS, *LIMITS)}
    names = {key: name for key, name in names.items() if _is_meant(key, names, variables)}
    found = {key: _checked(name, variables[name]()) for key, name in names.items()}
    found = {key: value for key, value in found.items() if value is not None}
    if "Ts" in variables and _take_period(found, _checked("Ts", variables["Ts"]())):
        names["Ts"] = "Ts"
    skipped = [name for name in variables if name not in names.values()]
    if "A" not in found and "states" not in found and objects:
        name = min(objects, key=lambda name: _REMEDIES.get(objects[name].kind) != _SYSTEM)
        raise InputError(f"it has no A, and {objects[name].refusal(name)}")
    used = [name if key == name or len(name) > 1 else f"{name} as {key}" for key, name in names.items()]
    if skipped or names.keys() & {"Ts", "C", "N"}:
        listed = ", ".join(skipped[:LISTED]) + f" and {len(skipped) - LISTED} more" * (len(skipped) > LISTED)
        notes.append(f"used {', '.join(used)}" + f"; skipped {listed}" * bool(skipped))
        if "A" in found and "continuous" not in found:
            notes[-1] += ". A is read as discrete: if it describes dx/dt, add continuous = true"
    return nested(found)


def _variables(content: bytes) -> tuple[dict[str, Loader], dict[str, _Object], list[str]]:
    """A function that loads each variable, so that a large or odd one does no harm unless it is needed.

    The objects and the names of the structs come with them.
    """
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("MATLAB's 7.3 format is not supported; save it with the option -v7")
    if b"\0" not in content[:1024]:
        raise InputError("it is text, which Octave's save and MATLAB's -ascii write; save it with the option -v7")
    if scipy.io.matlab.matfile_version(io.BytesIO(content))[0] == 0:  # version 4 has only plain matrices
        return {name: partial(_load, io.BytesIO(content), name) for name in _loadmat(io.BytesIO(content))}, {}, []
    variables: dict[str, Loader] = {}
    objects, structs = {}, []
    for name, file in scipy.io.matlab.varmats_from_mat(io.BytesIO(content)):
        if name and (found := _as_object(file)):
            name, objects[found[0]] = found
            variables[name] = partial(objects.get, name)
        elif name:  # the nameless one holds the objects' content
            variables[name] = partial(_load, file, name)
            structs += [name] * (scipy.io.whosmat(file)[0][1:] == ((1, 1), "struct"))
    return variables, objects, structs


def _as_object(file: io.BytesIO) -> tuple[str, _Object] | None:
    """The name and the class of a file's one variable, if it is an object."""
    try:
        name, _, kind = scipy.io.whosmat(file)[0]
    except TypeError:  # SciPy finds no shape, since an object has none
        name, kind = "", "opaque"
    if kind != "opaque":
        return None
    ((key, value),) = _loadmat(file, simplify_cells=False).items()
    return (value["s0"].item().decode() if key == "None" else name or key), _object(value)


def _object(value: Any) -> _Object:
    kind = np.asarray(value["s2" if "s2" in value.dtype.names else "_Class"]).item()
    return _Object(kind.decode() if isinstance(kind, bytes) else kind)


def _loadmat(file: io.BytesIO, simplify_cells: bool = True) -> dict[str, Any]:
    sparse = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        found = scipy.io.loadmat(file, simplify_cells=simplify_cells, **sparse)
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _load(file: io.BytesIO, name: str) -> Any:
    if sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)) > MAX_VALUES:
        raise InputError(TOO_MANY)
    return _loadmat(file)[name]


def _checked(name: str, value: Any) -> Any:
    """A value in which [] is absent, and that holds no object."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        value = _object(value)
    elif isinstance(value, scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabObject):
        value = _Object(getattr(value, "classname", None) or "function_handle")
    if isinstance(value, _Object):
        raise InputError(value.refusal(name))
    if isinstance(value, dict):
        fields = {key: _checked(f"{name}.{key}", item) for key, item in value.items()}
        return {key: item for key, item in fields.items() if item is not None} or None
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        return [item for item in (_checked(name, item) for item in value) if item is not None] or None
    return None if isinstance(value, np.ndarray) and not value.size else value


def _key_names(names: list[str], keys: list[str]) -> dict[str, str]:
    """The variable that gives each key. A misspelt key is an error, since to skip it would change the problem."""
    words = {key.lower(): key for key in keys if len(key) > 1}
    found = {name: name for name in names if name in keys}
    for name in names:
        if name.lower() in words:
            found.setdefault(words[name.lower()], name)
    others = [name for name in names if name not in found.values()]
    # In a workspace, r is a reference and b anything at all. A file of nothing but keys may be in any case.
    if all(name in ("a", "b", "r") and name.upper() not in found for name in others):
        found |= {name.upper(): name for name in others}
        if "Q" not in found and "q" in found and "constraints" in found:
            found["Q"] = found.pop("q")
    missing = [word for word, key in words.items() if key not in (*found, *_LABELS) and len(word) >= MIN_LENGTH]
    for name in others:
        alike = [word for word in missing if word[0] == name[0].lower()]  # power is no slip for lower
        if len(name) >= MIN_LENGTH and (near := difflib.get_close_matches(name.lower(), alike, 1, NEAR_MISS)):
            raise InputError(f"unknown variable {name!r}; did you mean {words[near[0]]!r}? If not, save the rest alone")
    return found


def _is_meant(key: str, names: dict[str, str], variables: dict[str, Loader]) -> bool:
    """Whether a variable with a key's name is that key. These names have other common uses in a workspace."""
    if key == "C":
        has_sensors = "outputs" in names or "sensor_noise" in names
        if has_sensors and "D" in variables and np.any(_checked("D", variables["D"]())):
            raise InputError("D is not zero, but an output cannot depend on the input that it decides")
        return has_sensors
    if key == "N":  # or it is a horizon, or a count
        if "A" not in names or "B" not in names:
            return False
        N, B = (variables[names[each]]() for each in "NB")
        return not isinstance(N, _Object | dict | list | str) and np.shape(N) == np.shape(B)
    if key == "format":  # or it is MATLAB's own, such as long
        return not isinstance(variables[names[key]](), str)
    return key not in SIGNALS[1:] or check.is_text(variables[names[key]]())


def _take_period(found: dict[str, Any], Ts: Any) -> bool:
    """Take MATLAB's sample time for dt. It is -1 for a discrete plant with no period, and 0 for a continuous one."""
    if Ts is None or (period := check.number("Ts", Ts)) == -1:
        return False
    if period == 0:
        if "continuous" not in found:
            raise InputError(
                "Ts = 0 is not a period: it marks a continuous plant. Add continuous = true and dt, "
                "the controller's period; or clear Ts, and A is read as discrete"
            )
        return False
    if not math.isclose(check.number("dt", found.setdefault("dt", period)), period, rel_tol=1e-6):
        raise InputError(f"Ts is {period:g} but dt is {found['dt']:g}, and both give the period; keep one")
    return True
