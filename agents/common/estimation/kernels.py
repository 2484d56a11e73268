"""The compiled loops over a batch's samples. The tests hold each against its formula."""

import numpy as np

from cclqr_gym.core.jit import jit
from cclqr_gym.core.validation import Array

BLOCK = 256  # samples whose features fit in the processor's fastest cache
compiled = jit(fastmath={"contract", "reassoc"})


@compiled
def td_equations(z: Array, z_next: Array, rewards: Array, discounts: Array) -> Array:
    """Σ φ(z)·[φ(z) - discount·φ(z_next), reward]' over the first columns, one for each reward."""
    size = (len(z) + 1) * (len(z) + 2) // 2
    width = (size + 4) // 4 * 4
    phi, change = np.zeros((size, BLOCK), np.float32), np.zeros((width, BLOCK), np.float32)
    total = np.zeros((size, width))
    for start in range(0, len(rewards), BLOCK):
        count = min(BLOCK, len(rewards) - start)
        _features(phi, z, start, count)
        _features(change, z_next, start, count)
        discount, reward = discounts[start : start + count], rewards[start : start + count]
        for k in range(count):
            change[size, k] = reward[k]
        for i in range(size):
            for k in range(count):
                change[i, k] = phi[i, k] - discount[k] * change[i, k]
        for i in range(size):
            for j in range(0, width, 4):  # four sums at once share their loads
                s0 = s1 = s2 = s3 = np.float32(0)
                for k in range(count):
                    s0 += phi[i, k] * change[j, k]
                    s1 += phi[i, k] * change[j + 1, k]
                    s2 += phi[i, k] * change[j + 2, k]
                    s3 += phi[i, k] * change[j + 3, k]
                total[i, j] += s0
                total[i, j + 1] += s1
                total[i, j + 2] += s2
                total[i, j + 3] += s3
    return total[:, : size + 1]


@compiled
def _features(phi: Array, z: Array, start: int, count: int) -> None:
    """φ is z, then 1, then the products z[i]·z[j] with i <= j."""
    n = len(z)
    for i in range(n):
        out, part = phi[i], z[i, start : start + count]
        for k in range(count):
            out[k] = part[k]
    for k in range(count):
        phi[n, k] = 1
    row = n + 1
    for i in range(n):
        for j in range(i, n):
            out, a, b = phi[row], phi[i], phi[j]
            for k in range(count):
                out[k] = a[k] * b[k]
            row += 1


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
    z, block, total = np.empty((n, size), np.float32), np.empty((n, BLOCK)), np.empty(BLOCK)
    for start in range(0, size, BLOCK):
        count = min(BLOCK, size - start)
        _centre(block, x, mean, start, count)
        for i in range(n):
            for k in range(count):
                total[k] = white[i, 0] * block[0, k]
            for j in range(1, n):
                weight = white[i, j]
                for k in range(count):
                    total[k] += weight * block[j, k]
            out = z[i, start : start + count]
            for k in range(count):
                out[k] = total[k]
    return z


@compiled
def _centre(block: Array, x: Array, centre: Array, start: int, count: int) -> None:
    for i in range(len(x)):
        part, middle = x[i, start : start + count], centre[i]
        for k in range(count):
            block[i, k] = part[k] - middle


@compiled
def discounted_sums(residuals: Array, done: Array, decay: float) -> None:
    """Replace each residual by the decaying sum of those from it to the end of its episode."""
    for t in range(len(residuals) - 2, -1, -1):
        now, later, ended = residuals[t], residuals[t + 1], done[t]
        for copy in range(len(now)):
            now[copy] += np.float32(decay) * later[copy] * np.float32(not ended[copy])


@compiled
def mean_products(left: Array, right: Array, size: int) -> Array:
    """left·right' / size over the first `size` columns. BLAS is slow on matrices this thin."""
    total = np.zeros((len(left), len(right)))
    for start in range(0, size, 4 * BLOCK):
        stop = min(start + 4 * BLOCK, size)
        for i in range(len(left)):
            for j in range(len(right)):
                a, b, partial = left[i, start:stop], right[j, start:stop], np.float32(0)
                for k in range(len(a)):
                    partial += a[k] * b[k]
                total[i, j] += partial / size
    return total
