"""Learn from a constraint's indicators which linear signal it limits, if it limits one.

A violation is a function of the step's outcome, [state after; input], with no noise. So the signal is the normal of
the planes that separate the violations from the rest, and its error falls as one over the samples.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core.linalg import r_factor, whitener
from cclqr_gym.core.validation import Array

POINTS = 2048  # of each kind that one fit takes in, which then misjudges about one outcome in a thousand
MISJUDGED = 2e-4  # the share of outcomes that may be on the wrong side before the planes are moved
# Planes that separate by less than this, in deviations, do so by round-off or by chance.
LEAST_MARGIN = 1e-6
EVENING_ROUNDS = 4
UNSURE = (0.5, 0.25, 0.12, 0.06, 0.02, 0.0)  # the shares of the violations that are left out of each fit of two planes
RANK = 1e-11  # a direction that is this much fainter than the strongest is round-off

Planes = tuple[Array, float, float, Array]


@dataclass(frozen=True)
class Limit:
    """An outcome is a violation unless `lower` < `weights`·outcome < `upper`. The `support` points fix that."""

    weights: Array
    lower: float
    upper: float
    support: Array

    def sides(self, outcomes: Array) -> Array:
        """1 for each column that is above the limits, -1 for one below, and 0 within."""
        signal = self.weights @ outcomes
        return (signal >= self.upper).astype(int) - (signal <= self.lower)


class NotLinear(Exception):
    """The samples show that no quadratic can stand in for a constraint's indicator."""


def learned_limit(known: Limit | None, outcomes: Array, violated: Array) -> Limit | None:
    """The limit that explains these columns and what was `known`. None until there are outcomes on both sides."""
    if known is None:
        if violated.all() or not violated.any():
            return None
        chosen = np.r_[_thinned(np.flatnonzero(violated)), _thinned(np.flatnonzero(~violated))]
        return _fitted(outcomes[:, chosen], violated[chosen], None)
    wrong = np.flatnonzero((known.sides(outcomes) != 0) != violated)
    if len(wrong) <= MISJUDGED * len(violated):
        return known
    signal = known.weights @ outcomes
    distance = np.minimum(np.abs(signal - known.upper), np.abs(signal - known.lower))
    chosen = np.r_[_thinned(wrong), np.argsort(distance)[:POINTS], _thinned(np.arange(len(violated)))]
    points = np.hstack([known.support, outcomes[:, chosen]])
    try:
        return _fitted(points, np.r_[known.sides(known.support) != 0, violated[chosen]], known)
    except NotLinear:  # the earlier points may be of a far larger or smaller loop
        return learned_limit(None, outcomes, violated) or known


def _thinned(indices: Array) -> Array:
    return indices[:: len(indices) // POINTS + 1]


def _fitted(points: Array, violated: Array, known: Limit | None) -> Limit:
    """One plane if that will do, and otherwise two parallel ones."""
    centre = points[:, ~violated].mean(axis=1, keepdims=True)
    white = _whitening(points - centre)
    z = white @ (points - centre)
    found = _separating(z, violated.astype(int))
    if found is None:
        # Violations on both sides lie further out along the signal than along any other direction.
        found = _parallel(z, violated, _widest(z, violated) @ z if known is None else known.weights @ (points - centre))
    if found is None:
        raise NotLinear("no linear signal explains the violations")
    normal, lower, upper, tight = found
    weights = normal @ white
    shift = float(weights @ centre[:, 0])
    return Limit(weights, lower + shift, upper + shift, points[:, tight])


def _parallel(z: Array, violated: Array, signal: Array) -> Planes | None:
    """Two planes, from a guess at the signal. Violations that it puts far out are surely on its side, and those
    give a better guess, which shows the side of more.
    """
    for unsure in UNSURE:
        sure = ~violated | (np.abs(signal) >= np.quantile(np.abs(signal[violated]), unsure))
        if (found := _separating(z[:, sure], (np.sign(signal) * violated)[sure])) is None:
            return None
        signal = found[0] @ z
    return found


def _widest(z: Array, violated: Array) -> Array:
    """The direction in which the violations are most spread out, beside the other outcomes."""
    outside, inside = (z[:, kind] @ z[:, kind].T / kind.sum() for kind in (violated, ~violated))
    white = whitener(outside + inside)
    return np.linalg.eigh(white @ outside @ white.T)[1][:, -1] @ white


def _separating(z: Array, sides: Array) -> Planes | None:
    """The normal and the two levels with the widest margin, and the columns that touch it. None if there are none.

    This is the shortest θ with rows·θ >= 1, which Lawson and Hanson reduce to non-negative least squares.
    """
    blocks, owners = [], []
    for side in (1, -1):
        if (sides == side).any():
            own = np.flatnonzero(sides != -side)
            level = np.outer([side == 1, side == -1], -np.ones(len(own)))
            blocks.append(np.vstack([z[:, own], level]) * np.where(sides[own] == side, side, -side))
            owners.append(own)
    rows = np.hstack(blocks)
    frame = _evening(rows)
    rows = np.vstack([_unit(frame @ rows), np.ones(rows.shape[1])])
    last = np.eye(len(rows))[-1]
    try:
        multipliers, margin = scipy.optimize.nnls(rows, last, maxiter=100 * len(rows))
    except RuntimeError:
        return None
    if margin < LEAST_MARGIN:
        return None
    theta = frame.T @ rows[:-1] @ multipliers
    *normal, upper, lower = theta / np.linalg.norm(theta[: len(z)])
    levels = float(lower) if (sides < 0).any() else -np.inf, float(upper) if (sides > 0).any() else np.inf
    return np.array(normal), *levels, np.unique(np.concatenate(owners)[multipliers > 0])


def _evening(columns: Array) -> Array:
    """Coordinates in which the columns' directions are spread evenly (Tyler's iteration), so that margins are wide."""
    frame = np.eye(len(columns))
    for _ in range(EVENING_ROUNDS):
        frame = _whitening(_unit(frame @ columns)) @ frame
    return frame


def _whitening(columns: Array) -> Array:
    """From the columns themselves, since their squares would lose the faint directions to round-off."""
    scale = np.linalg.norm(columns, axis=1) + 1e-300
    directions, sizes = np.linalg.svd(r_factor(columns.T / scale).T, full_matrices=False)[:2]
    kept = sizes > RANK * sizes[0]
    return (directions[:, kept] / sizes[kept]).T / scale * np.sqrt(columns.shape[1])


def _unit(columns: Array) -> Array:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-300)
