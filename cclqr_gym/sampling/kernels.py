"""The compiled loops over a batch's samples. The tests hold each against its formula."""

import numpy as np

from cclqr_gym.core.jit import jit
from cclqr_gym.core.validation import Array

BLOCK = 256  # samples whose features fit in the processor's fastest cache
compiled = jit(fastmath={"contract", "reassoc"})


@compiled
def moments(x: Array, size: int) -> tuple[Array, Array]:
    """The mean and the covariance of the first `size` columns."""
    n = len(x)
    block, mean, covariance = np.empty((n, BLOCK)), np.zeros(n), np.zeros((n, n))
    origin = x[:, 0].copy()  # sums about a sample keep their digits when the mean is large
    for start in range(0, size, BLOCK):
        count = min(BLOCK, size - start)
        _centre(block, x, origin, start, count)
        for i in range(n):
            total = 0.0
            for k in range(count):
                total += block[i, k]
            mean[i] += total / size
            for j in range(i + 1):
                total = 0.0
                for k in range(count):
                    total += block[i, k] * block[j, k]
                covariance[i, j] += total / size
    for i in range(n):
        for j in range(i + 1):
            covariance[j, i] = covariance[i, j] = covariance[i, j] - mean[i] * mean[j]
    return origin + mean, covariance


@compiled
def whitened(x: Array, mean: Array, white: Array) -> Array:
    """white·(x - mean), in single precision."""
    n, size = x.shape
    z, block, total = np.empty((n, size), np.float32), np.zeros((n + 3, BLOCK)), np.empty(BLOCK)
    weights = np.zeros((n, n + 3))
    for i in range(n):
        for j in range(n):
            weights[i, j] = white[i, j]
    for start in range(0, size, BLOCK):
        count = min(BLOCK, size - start)
        _centre(block, x, mean, start, count)
        for i in range(n):
            out = z[i, start : start + count]
            for j in range(0, n, 4):  # four rows a pass
                a, b, c, d = weights[i, j], weights[i, j + 1], weights[i, j + 2], weights[i, j + 3]
                for k in range(count):
                    part = a * block[j, k] + b * block[j + 1, k] + c * block[j + 2, k] + d * block[j + 3, k]
                    out[k] = total[k] = part + total[k] if j else part
    return z


@compiled
def _centre(block: Array, x: Array, centre: Array, start: int, count: int) -> None:
    for i in range(len(x)):
        part, middle = x[i, start : start + count], centre[i]
        for k in range(count):
            block[i, k] = part[k] - middle


@compiled
def mean_products(left: Array, right: Array, size: int) -> Array:
    """left·right' / size over the first `size` columns. BLAS is slow on matrices this thin."""
    total, last = np.zeros((len(left) + 1, len(right) + 1)), (len(left) - 1, len(right) - 1)
    for start in range(0, size, 4 * BLOCK):
        stop = min(start + 4 * BLOCK, size)
        for i in range(0, len(left), 2):  # four sums at once share their loads; an odd row is taken twice
            a, b = left[i, start:stop], left[min(i + 1, last[0]), start:stop]
            for j in range(0, len(right), 2):
                c, d = right[j, start:stop], right[min(j + 1, last[1]), start:stop]
                ac = ad = bc = bd = np.float32(0)
                for k in range(len(a)):
                    ac, ad, bc, bd = ac + a[k] * c[k], ad + a[k] * d[k], bc + b[k] * c[k], bd + b[k] * d[k]
                total[i, j], total[i, j + 1] = total[i, j] + ac, total[i, j + 1] + ad
                total[i + 1, j], total[i + 1, j + 1] = total[i + 1, j] + bc, total[i + 1, j + 1] + bd
    return total[:-1, :-1] / size
