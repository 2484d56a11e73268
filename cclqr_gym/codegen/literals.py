"""Numbers and names as generated code holds them. Users' names never become identifiers."""

from collections.abc import Iterable

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.filter import KEYS
from cclqr_gym.problem.memory.takeover import takeover_map


def numbers(values: Iterable[float]) -> str:
    """The shortest digits that read back as the same doubles."""
    return ", ".join(repr(float(value)) for value in values)


def utf8(text: str) -> bytes:
    """The bytes of any name."""
    return text.encode(errors="backslashreplace")  # JSON can hold half of a surrogate pair


def time_unit(controller: Controller) -> str:
    """The unit of the period or, where nobody has stated it, where to look for it."""
    return controller.time_unit or "the unit of time of the problem or log"


def law(controller: Controller) -> str:
    """The controller's equations, for a comment."""
    clipped = ", clipped to the input limits" * (controller.input_limit is not None)
    if controller.filter is None:
        return f"u = -K x + offset{clipped}"
    handover = ", and a handover between the inputs" * (controller.filter.handover is not None)
    return f"u = offset - K [y; z]{clipped}; then z = F z + G y + H u + drift{handover}"


def memory_arrays(controller: Controller) -> dict[str, Array]:
    """The filter's arrays, if any, and those of the start z = start_y·y + start_u·u + start_offset in mid-run."""
    if (memory := controller.filter) is None:
        return {}
    takeover, p = takeover_map(controller.K, controller.offset, memory), len(controller.states)
    parts = {"start_y": takeover[:, :p], "start_u": takeover[:, p:-1], "start_offset": takeover[:, -1]}
    arrays = {key: getattr(memory, key) for key in KEYS} | parts
    if (handover := memory.handover) is None:
        return arrays
    # This F keeps a load that was handed over, so that code which knows of F, G and H alone removes a load too.
    release, timer = np.zeros(memory.size), np.eye(memory.size)[handover.timer]
    release[handover.shares] = handover.rate
    push = handover.push @ np.eye(memory.size)[handover.shares]
    spare = memory.H * (np.arange(memory.size) >= handover.first)[:, None]
    arrays |= {"F": memory.F + np.diag(release), "release": release, "timer": timer, "pace": np.r_[handover.pace]}
    return arrays | {"spare": spare, "dead_zone": handover.dead_zone, "tolerance": handover.tolerance, "push": push}
