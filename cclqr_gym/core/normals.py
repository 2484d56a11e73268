"""Fast random numbers."""

from typing import Any

import numpy as np

from .validation import Array

# Fewer pairs of normals than this are not worth loading compiled code for.
COMPILED_FROM = 8192


def generator(seed: Any) -> np.random.Generator:
    """A random generator on SFC64, the fastest of NumPy's."""
    return np.random.Generator(np.random.SFC64(seed))


def standard_normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Standard normals in single precision, several times faster than NumPy's own sampler."""
    pairs = (rows * columns + 1) // 2
    bits = rng.integers(2**64, size=pairs, dtype=np.uint64).view(np.int32).reshape(2, pairs)
    if pairs >= COMPILED_FROM:
        from . import kernels

        normals = kernels.box_muller(bits)
    else:
        normals = box_muller(bits)
    return normals.ravel()[: rows * columns].reshape(rows, columns)


def box_muller(bits: Array) -> Array:
    """Two rows of normals from two rows of 32 random bits each, which leave out a tail of probability 1e-10."""
    radius = np.sqrt(-2 * np.log((bits[0].view(np.uint32).astype(np.float32) + 0.5) * 2.0**-32))
    angle = bits[1].astype(np.float32) * (np.pi * 2.0**-31)
    return radius * np.array([np.cos(angle), np.sin(angle)])
