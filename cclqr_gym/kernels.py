"""The compiled inner loop of a rollout under a linear policy. The tests hold it against `Dynamics`."""

import numba
import numpy as np

from .validation import Array


@numba.njit(cache=True, fastmath={"contract"})
def _add_product(out: Array, matrix: Array, columns: Array) -> None:
    """out += matrix·columns, with the long loop innermost so that it is vectorised."""
    for i in range(matrix.shape[0]):
        row = out[i]
        for j in range(matrix.shape[1]):
            weight, source = matrix[i, j], columns[j]
            if weight != 0:
                for copy in range(len(row)):
                    row[copy] += weight * source[copy]


@numba.njit(cache=True, fastmath={"contract"})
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
    AB, root, rest, limit, bound = plant
    K, offset, exploration, xi = policy
    n, copies = x.shape
    now, y, noise = np.empty((len(z), copies)), np.empty((len(root), copies)), np.empty((len(xi), copies))
    centre, gain, size = np.zeros(len(root)), -K, np.empty(copies)
    for i in range(len(root)):
        for j in range(len(rest)):
            centre[i] -= root[i, j] * rest[j]
    for t in range(first, last):
        for i in range(n):
            for copy in range(copies):
                now[i, copy] = x[i, copy]
                x[i, copy] = w[i, t, copy]
        for i in range(len(xi)):
            for copy in range(copies):
                noise[i, copy] = xi[i, t, copy]
        for i in range(len(K)):
            now[n + i] = offset[i]
        _add_product(now[n:], gain, now[:n])
        _add_product(now[n:], exploration, noise)
        for i in range(len(K)):
            low, high, u = limit[0, i], limit[1, i], now[n + i]
            for copy in range(copies):
                u[copy] = min(max(u[copy], low), high)
        for i in range(len(z)):
            for copy in range(copies):
                z[i, t, copy] = now[i, copy]
        _add_product(x, AB, now)
        for i in range(len(root)):
            y[i] = centre[i]
        _add_product(y, root, now)
        _squares(costs[t], y)
        _squares(size, x)
        outside = 0
        for copy in range(copies):
            outside += not size[copy] < bound * bound
        if outside:
            return t + 1
    return last


@numba.njit(cache=True, fastmath={"contract"})
def _squares(out: Array, columns: Array) -> None:
    out[:] = 0
    for row in columns:
        for copy in range(len(out)):
            out[copy] += row[copy] * row[copy]
