"""The compiled inner loops of simulation. The tests hold each against its plain definition."""

import numpy as np

from cclqr_gym.core.kernels import compiled
from cclqr_gym.core.validation import Array


@compiled
def linear_steps(
    z: Array,
    costs: Array,
    x: Array,
    first: int,
    last: int,
    plant: tuple[Array, Array, Array, Array, float],
    policy: tuple[Array, Array, Array, Array],
    w: Array,
) -> int:
    """Fill in z and costs for steps first, ..., last - 1 from the states x, which are advanced in place.

    It returns the number of the next step, and does so early after a step in which a state leaves the bound.
    """
    AB, root, centre, limit, bound = plant
    gain, offset, exploration, xi = policy
    n, copies = x.shape
    scratch, size = np.empty(copies), np.empty(copies)
    alone = [_only_entry(root[i]) for i in range(len(root))]
    for i in range(n):
        _copy(z[i, first], x[i])
    for t in range(first, last):
        for i in range(len(gain)):
            u, low, high = z[n + i, t], limit[0, i], limit[1, i]
            u[:] = offset[i]
            _add_combination(u, gain[i], z, t)
            _add_combination(u, exploration[i], xi, t)
            for copy in range(copies if low > -np.inf or high < np.inf else 0):
                u[copy] = min(max(u[copy], low), high)
        costs[t], size[:] = 0, 0
        for i in range(len(root)):
            if alone[i] >= 0:
                _add_squares(costs[t], z[alone[i], t], root[i, alone[i]], centre[i])
            else:
                scratch[:] = 0
                _add_combination(scratch, root[i], z, t)
                _add_squares(costs[t], scratch, 1.0, centre[i])
        for i in range(n):
            after = z[i, t + 1]
            for start in range(0, copies, w.shape[2]):  # pairs of copies may share their noise
                _copy(after[start : start + w.shape[2]], w[i, t])
            _add_combination(after, AB[i], z, t)
            _add_squares(size, after, 1.0, 0.0)
        outside = 0
        for copy in range(copies):
            outside += not size[copy] < bound * bound
        if outside:
            last = t + 1
            break
    for i in range(n):
        _copy(x[i], z[i, last])
    return last


@compiled
def _only_entry(row: Array) -> int:
    """Where a row's one entry that is not zero is, as with diagonal weights, or else -1."""
    found = -1
    for j in range(len(row)):
        if row[j] != 0:
            found = j if found == -1 else -2
    return max(found, -1)


@compiled
def _add_combination(out: Array, weights: Array, rows: Array, t: int) -> None:
    """out += weights·rows[:, t], two rows a pass, with the long loop innermost so that it is vectorised."""
    waiting = -1
    for j in range(len(weights)):
        if weights[j] != 0 and waiting < 0:
            waiting = j
        elif weights[j] != 0:
            a, one, b, other = weights[waiting], rows[waiting, t], weights[j], rows[j, t]
            for copy in range(len(out)):
                out[copy] += a * one[copy] + b * other[copy]
            waiting = -1
    if waiting >= 0:
        a, one = weights[waiting], rows[waiting, t]
        for copy in range(len(out)):
            out[copy] += a * one[copy]


@compiled
def _add_squares(out: Array, row: Array, scale: float, shift: float) -> None:
    for copy in range(len(out)):
        value = scale * row[copy] + shift
        out[copy] += value * value


@compiled
def _copy(out: Array, row: Array) -> None:
    # numba's slice assignment is not vectorised.
    for copy in range(len(out)):
        out[copy] = row[copy]
