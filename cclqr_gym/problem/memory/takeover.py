"""The state from which a controller with memory takes over from manual operation without a bump."""

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.filter import Filter

# The input is kept smooth over these steps, each counting less: the measurement is taken to stay, and soon will not.
HORIZON, DISCOUNT = 12, 0.85
RCOND = 1e-9  # below this share, a direction of the memory has no effect but round-off
# The weight of a correction's size against the smoothness. Without it, huge entries are used that cancel each other.
RIDGE = 0.05


def takeover_map(K: Array, offset: Array, memory: Filter) -> Array:
    """T such that from z = T·[y; u; 1] the controller's first input at the measurement y is u.

    z is what the memory would hold had y and u always been as they are, plus a correction that closes the gap to u.
    An integrator takes what it can of that, and holds it for good. The rest is the correction under which the next
    inputs change least from step to step. Where the memory cannot move an input, that input's gap remains.
    """
    m, p, eye = len(K), memory.G.shape[1], np.eye(memory.size)
    by_measurement, by_memory = K[:, :p], K[:, p:]
    drive = np.column_stack([memory.G, memory.H, memory.drift + memory.F @ memory.start - memory.start])
    z = np.linalg.lstsq(eye - memory.F, drive, rcond=None)[0]
    z[:, -1] += memory.start

    # Under a steady y and its own inputs, the controller is u = direct - by_memory·z and z' = alone·z + forcing.
    direct, present = np.column_stack([-by_measurement, np.zeros((m, m)), offset]), np.eye(m, p + m + 1, p)
    alone = memory.F - memory.H @ by_memory
    forcing = np.column_stack([memory.G, 0 * memory.H, memory.drift]) + memory.H @ direct
    effects, discounts = [by_memory], DISCOUNT ** np.arange(HORIZON)[:, None, None]
    for _ in range(HORIZON):
        effects.append(effects[-1] @ alone)
    # Each entry is measured by its largest effect, so that the memory's units do not matter.
    size = np.abs(effects[:-1] * discounts).max(axis=(0, 1))
    size = np.where(size > 0, size, 1.0)
    first, changes = by_memory / size, np.vstack(effects[:-1] * discounts)

    # The integrators are what the memory never forgets on its own.
    integrators = scipy.linalg.null_space((eye - alone) * size[:, None] / size, RCOND)
    if integrators.size:
        gap = direct - by_memory @ z - present
        z = z + integrators @ scipy.linalg.pinv(first @ integrators, atol=RCOND) @ gap / size[:, None]

    # The input's change in step k is -effects[k]·(z' - z), so this is least squares with the first input fixed.
    rows = np.vstack([changes @ (alone - eye) / size, RIDGE * eye])
    wanted = np.vstack([-changes @ ((alone - eye) @ z + forcing), np.zeros_like(z)])
    correction = np.linalg.pinv(first, RCOND) @ (direct - by_memory @ z - present)
    free = scipy.linalg.null_space(first, RCOND)
    correction += free @ np.linalg.pinv(rows @ free) @ (wanted - rows @ correction)
    return z + correction / size[:, None]
