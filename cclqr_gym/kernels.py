"""The compiled inner loops of simulation. The tests hold each against its plain definition."""

import numba
import numpy as np
from numpy import float32 as single

from .validation import Array

compiled = numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")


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
    for t in range(first, last):
        for i in range(n):
            _copy(z[i, t], x[i])
        for i in range(len(gain)):
            u, low, high = z[n + i, t], limit[0, i], limit[1, i]
            u[:] = offset[i]
            _add_combination(u, gain[i], z, t)
            _add_combination(u, exploration[i], xi, t)
            for copy in range(copies):
                u[copy] = min(max(u[copy], low), high)
        costs[t], size[:] = 0, 0
        for i in range(len(root)):
            scratch[:] = centre[i]
            _add_combination(scratch, root[i], z, t)
            _add_squares(costs[t], scratch)
        for i in range(n):
            _copy(x[i], w[i, t])
            _add_combination(x[i], AB[i], z, t)
            _add_squares(size, x[i])
        outside = 0
        for copy in range(copies):
            outside += not size[copy] < bound * bound
        if outside:
            return t + 1
    return last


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
def _add_squares(out: Array, row: Array) -> None:
    for copy in range(len(out)):
        out[copy] += row[copy] * row[copy]


@compiled
def _copy(out: Array, row: Array) -> None:
    # numba's slice assignment is not vectorised.
    for copy in range(len(out)):
        out[copy] = row[copy]


@compiled
def box_muller(bits: Array) -> Array:
    """`noise.box_muller`, with series in place of log, sin and cos so that the loops are vectorised."""
    block, normals = 256, np.empty(bits.shape, single)
    uniform, mantissa = np.empty(block, single), np.empty(block, single)
    exponent, mantissa_bits = uniform.view(np.int32), mantissa.view(np.int32)
    root_half, one = 0x3F3504F3, single(1)
    for start in range(0, bits.shape[1], block):
        part = slice(start, start + block)
        for_radius, for_angle, first, second = bits[0, part], bits[1, part], normals[0, part], normals[1, part]
        for k in range(len(first)):
            uniform[k] = (single(np.uint32(for_radius[k])) + single(0.5)) * single(2.0**-32)
        for k in range(len(first)):  # uniform = mantissa·2^exponent, with the mantissa between √½ and √2
            shifted = np.int32(exponent[k] - root_half)
            mantissa_bits[k], exponent[k] = (shifted & 0x7FFFFF) + root_half, shifted >> 23
        for k in range(len(first)):
            s = (mantissa[k] - one) / (mantissa[k] + one)
            atanh = s * (one + s * s * (single(1 / 3) + s * s * (single(1 / 5) + s * s * single(1 / 7))))
            radius = np.sqrt(single(-4) * atanh - single(2 * np.log(2)) * single(exponent[k]))
            half = single(for_angle[k]) * single(np.pi * 2.0**-32)
            sine = cosine = one
            for order in range(12, 0, -2):
                sine = one - sine * half * half * single(1 / (order * (order + 1)))
                cosine = one - cosine * half * half * single(1 / (order * (order - 1)))
            sine *= half
            first[k], second[k] = radius * (cosine * cosine - sine * sine), radius * single(2) * sine * cosine
    return normals
