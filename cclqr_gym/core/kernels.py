"""The compiled normal sampler. The tests hold it against its plain definition."""

import numpy as np
from numpy import float32 as single

from .jit import jit
from .validation import Array

compiled = jit(fastmath={"contract"}, error_model="numpy")


@compiled
def box_muller(bits: Array) -> Array:
    """`normals.box_muller`, with series in place of log, sin and cos so that the loops are vectorised."""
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
