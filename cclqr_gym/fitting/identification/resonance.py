"""Look for a faint mode that rings for longer than a regression's window.

It adds little to each prediction, so no window pays for itself, and yet feedback at its frequency can be unstable.
"""

from dataclasses import replace

import numpy as np
import scipy

from cclqr_gym.core.linalg import r_factor
from cclqr_gym.core.validation import Array

from .criteria import NEGLIGIBLE_VARIANCE
from .record import TRANSITIONS_PER_COEFFICIENT, Record
from .regressors import Regressors

RADII = (0.9, 0.96, 0.985)  # of the poles that are tried; a mode is still seen at a third or thrice its damping
REACH, MAX_LAGS = 150, 600  # the steps over which each input's ringing is compared, and those of all the inputs
SHORTEST_REACH = 20
CHANCE = 0.05  # that a plant without such a mode is given one


def with_resonance(regressors: Regressors, record: Record) -> Regressors | None:
    """The regressors, and two states for the ringing that their errors show best. None if it may well be chance."""
    p, m, count = record.p, record.m, regressors.used(record).sum()
    reach = min(REACH, MAX_LAGS // m, count // TRANSITIONS_PER_COEFFICIENT, record.depth)
    if reach < SHORTEST_REACH:
        return None
    left = _unexplained(regressors, record, reach)
    errors = left[:, -p:]
    floor = NEGLIGIBLE_VARIANCE * count * np.eye(p)
    white = np.linalg.inv(np.linalg.cholesky((errors.T @ errors + floor) / (count - regressors.size)))
    # Poles closer together than their damping ring alike.
    poles = np.concatenate([r * np.exp(1j * np.arange(2 * (1 - r), np.pi, (1 - r) / 2)) for r in RADII])
    ringing = poles[:, None] ** np.arange(reach)
    shapes, scores = np.stack([ringing.real, ringing.imag], axis=2), []
    for i in range(m):
        directions = np.linalg.qr(left[:, i * reach : (i + 1) * reach] @ shapes)[0]
        scores.append(np.sum((directions.swapaxes(1, 2) @ errors @ white.T) ** 2, axis=(1, 2)))
    if np.max(scores) < scipy.special.chdtri(2 * p, CHANCE / (m * reach)):
        return None
    input, best = divmod(int(np.argmax(scores)), len(poles))
    turn = [[poles[best].real, -poles[best].imag], [poles[best].imag, poles[best].real]]
    drive = np.outer([1, 0], np.eye(len(regressors.lags))[p + input])
    return replace(regressors, F=scipy.linalg.block_diag(regressors.F, turn), G=np.vstack([regressors.G, drive]))


def _unexplained(regressors: Regressors, record: Record, reach: int) -> Array:
    """The R factor of each input's earlier values and then the outputs, less what the regressors explain of them."""
    p, m, size, used = record.p, record.m, regressors.size, regressors.used(record)
    columns = np.repeat(np.arange(p, p + m), reach)
    lags = (regressors.lags[p : p + m, None] + np.arange(1, reach + 1)).ravel()
    found = np.zeros((0, width := size + len(lags) + p))
    for part, known in regressors.every_row(record, width):
        rows = np.hstack([known, record.past(columns, lags, part), record.after(part)])
        found = r_factor(np.vstack([found, rows[used[part]]]))
    return found[size:, size:]
