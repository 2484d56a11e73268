"""A problem from flat variables, as NumPy's and MATLAB's files hold them."""

import io
import zipfile
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError

from .parsers import MAX_BYTES, TOO_MANY

GROUPS = ("noise", "input_limit", "integral")  # tables whose keys may follow their name, as in noise_covariance
LIMITS = ("epsilon", "upper", "lower", "delta")  # with an entry for each signal
SIGNALS = ("q", "output", "rate")  # the rows of q, and then the names in the others


def parse_npz(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(TOO_MANY)
    variables = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for key in arrays.files:
            try:
                variables[key] = arrays[key].item() if arrays[key].ndim == 0 else arrays[key]
            except ValueError:
                raise InputError(f"{key} is not a plain array, and pickles are never loaded") from None
    return nested(variables)


def nested(variables: dict[str, Any]) -> dict[str, Any]:
    """A file's tables from flat variables: noise_covariance, and q, epsilon, delta with a row a constraint."""
    table: dict[str, Any] = {}
    groups: dict[str, dict[str, Any]] = {}
    columns = {}
    for key, value in variables.items():
        spelling = key.lower().replace(".", "_")
        if group := next((g for g in GROUPS if spelling.startswith(g + "_")), None):
            groups.setdefault(group, {})[key[len(group) + 1 :]] = value
        elif (key == "q" and "Q" in variables) or spelling in (*SIGNALS[1:], *LIMITS):
            columns[spelling] = value
        else:
            table[key] = value
    for group, parts in groups.items():
        whole = table.get(group, {})
        if not isinstance(whole, dict) or whole.keys() & parts.keys():
            raise InputError(f"give either {group}, or {', '.join(f'{group}_{key}' for key in parts)}")
        table[group] = whole | parts
    if columns:
        if "constraints" in table or columns.keys().isdisjoint(SIGNALS):
            raise InputError("give either constraints, or q, output or rate with epsilon and delta")
        table["constraints"] = _constraints(columns, table.get("A", table.get("a")))
    return table


def _constraints(columns: dict[str, Any], A: Any) -> list[dict[str, Any]]:
    constraints: list[dict[str, Any]] = []
    if "q" in columns:
        q, is_scalar_plant = check.array("q", columns.pop("q")), A is not None and np.prod(np.shape(A)) == 1
        rows = q if q.ndim == 2 and min(q.shape) > 1 else q.reshape((-1, 1) if is_scalar_plant else (1, -1))
        constraints += [{"q": row} for row in rows]
    constraints += [{key: str(name)} for key in SIGNALS[1:] for name in np.ravel(columns.pop(key, []))]
    for key, value in columns.items():
        entries = np.ravel(value).tolist()
        if len(entries) not in (1, len(constraints)):
            raise InputError(f"{key} has {len(entries)} entries, but there are {len(constraints)} constraint(s)")
        for constraint, entry in zip(constraints, entries * len(constraints), strict=False):
            constraint[key] = entry
    return constraints
