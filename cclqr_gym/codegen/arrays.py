"""A controller as MATLAB or NumPy arrays."""

import io
from typing import Any

import numpy as np
import scipy

from cclqr_gym.problem.controller import Controller

from .literals import memory_arrays, time_unit, utf8


def array_file(controller: Controller, kind: str) -> bytes:
    """The content of a file of the kind "mat" or "npz"."""
    unlimited = np.outer([-np.inf, np.inf], np.ones(len(controller.K)))
    lower, upper = unlimited if controller.input_limit is None else controller.input_limit
    arrays: dict[str, Any] = {"K": controller.K, "offset": controller.offset, "u_min": lower, "u_max": upper}
    arrays |= memory_arrays(controller)
    for key, names in (
        ("outputs" if controller.filter else "states", controller.states),
        ("inputs", controller.inputs),
    ):
        # Objects become MATLAB's cell arrays, but in NumPy's format they would be pickles.
        arrays[key] = np.array([utf8(name).decode() for name in names], object if kind == "mat" else str)
    if controller.dt is not None:
        arrays |= {"dt": controller.dt, "dt_unit": utf8(time_unit(controller)).decode()}
    buffer = io.BytesIO()
    if kind == "mat":
        scipy.io.savemat(buffer, arrays, oned_as="column")
    else:
        np.savez(buffer, **arrays)
    return buffer.getvalue()
