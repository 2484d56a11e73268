"""The state from which a controller with memory takes over from manual operation without a bump."""

import numpy as np
import scipy

from cclqr_gym.core.validation import Array

from .filter import Filter

# The steps over which a correction's effect on the input is kept smooth: it has faded or settled by then.
HORIZON = 50
MAX_GROWTH = 1e4  # a controller may be unstable on its own, and the later steps would then drown the earlier ones
RCOND = 1e-9  # below this share, a direction of the memory has no effect but round-off


def takeover_map(K: Array, offset: Array, memory: Filter) -> Array:
    """T such that from z = T·[y; u; 1] the controller's first input at the reading y is u.

    z is what the memory would hold had y and u always been as they are, plus the correction that closes the gap to u
    and then changes the input least from step to step. A sum takes all of it, and holds it for good. Where the memory
    cannot move an input, that input's gap remains.
    """
    m, p = len(K), memory.G.shape[1]
    by_reading, by_memory = K[:, :p], K[:, p:]
    drive = np.column_stack([memory.G, memory.H, memory.drift + memory.F @ memory.start - memory.start])
    steady = np.linalg.lstsq(np.eye(memory.size) - memory.F, drive, rcond=None)[0]
    steady[:, -1] += memory.start
    gap = np.column_stack([-by_reading, -np.eye(m), offset]) - by_memory @ steady

    effects, alone = [by_memory], memory.F - memory.H @ by_memory
    while len(effects) <= HORIZON + memory.size and np.abs(effects[-1]).max() <= MAX_GROWTH * np.abs(by_memory).max():
        effects.append(effects[-1] @ alone)
    size = np.linalg.norm(np.vstack(effects), axis=0)
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)  # so that the memory's units do not matter
    first, changes = by_memory * unit, np.diff(effects, axis=0).reshape(-1, memory.size) * unit
    correction, free = np.linalg.pinv(first, RCOND), scipy.linalg.null_space(first, RCOND)
    correction -= free @ scipy.linalg.pinv(changes @ free, atol=RCOND) @ changes @ correction
    return steady + unit[:, None] * correction @ gap
