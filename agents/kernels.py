"""The compiled sums of the quadratic critic. The tests hold them against their formula."""

import numba
import numpy as np

from cclqr_gym.validation import Array

BLOCK = 256  # samples whose features fit in the processor's fastest cache
compiled = numba.njit(cache=True, fastmath={"contract", "reassoc"})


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
