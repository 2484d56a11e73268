"""The critic's compiled loops over a batch's samples. The tests hold each against its formula."""

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.kernels import BLOCK, compiled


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
        _add_products(total, phi, change, count)
    return total[:, : size + 1]


@compiled
def paired_td_equations(z: Array, z_next: Array, rewards: Array, pairs: int, discount: np.float32) -> Array:
    """The same in differences within pairs: each `pairs` columns are followed by their partners."""
    n, size = len(z), (len(z) + 1) * (len(z) + 2) // 2
    width = (size + 4) // 4 * 4
    phi, change = np.zeros((size, BLOCK), np.float32), np.zeros((width, BLOCK), np.float32)
    total = np.zeros((size, width))
    for first in range(0, len(rewards), 2 * pairs):
        for start in range(first, first + pairs, BLOCK):
            count = min(BLOCK, first + pairs - start)
            _feature_differences(phi, z, start, start + pairs, count)
            _feature_differences(change, z_next, start, start + pairs, count)
            own, other, out = rewards[start : start + count], rewards[start + pairs :], change[size]
            for k in range(count):
                out[k] = own[k] - other[k]
            for i in range(size):
                now, out = phi[i], change[i]
                for k in range(count):
                    out[k] = now[k] - discount * out[k]
            _add_products(total[:n], phi[:n], change, count)  # the constant has no differences
            _add_products(total[n + 1 :], phi[n + 1 :], change, count)
    return total[:, : size + 1]


@compiled
def _feature_differences(phi: Array, z: Array, own: int, other: int, count: int) -> None:
    n, row = len(z), len(z) + 1
    for i in range(n):
        out, a, c = phi[i], z[i, own : own + count], z[i, other : other + count]
        for k in range(count):
            out[k] = a[k] - c[k]
        for j in range(i, n):
            out, b, d = phi[row], z[j, own : own + count], z[j, other : other + count]
            for k in range(count):
                out[k] = a[k] * b[k] - c[k] * d[k]
            row += 1


@compiled
def _add_products(total: Array, left: Array, right: Array, count: int) -> None:
    for i in range(len(left)):
        for j in range(0, len(right), 4):  # four sums at once share their loads
            s0 = s1 = s2 = s3 = np.float32(0)
            for k in range(count):
                s0 += left[i, k] * right[j, k]
                s1 += left[i, k] * right[j + 1, k]
                s2 += left[i, k] * right[j + 2, k]
                s3 += left[i, k] * right[j + 3, k]
            total[i, j] += s0
            total[i, j + 1] += s1
            total[i, j + 2] += s2
            total[i, j + 3] += s3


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
def quadratic_form(z: Array, P: Array, p: Array, c: float) -> Array:
    """z'Pz + p·z + c for each column."""
    n, size = z.shape
    values, row = np.empty(size, np.float32), np.empty(4 * BLOCK, np.float32)
    for start in range(0, size, 4 * BLOCK):
        out = values[start : start + 4 * BLOCK]
        for k in range(len(out)):
            out[k] = c
        for i in range(n):
            own, linear, square = z[i, start : start + len(out)], np.float32(p[i]), np.float32(P[i, i])
            for k in range(len(out)):
                row[k] = linear + square * own[k]
            for j in range(i):
                other, weight = z[j, start : start + len(out)], np.float32(P[i, j] + P[j, i])
                for k in range(len(out)):
                    row[k] += weight * other[k]
            for k in range(len(out)):
                out[k] += row[k] * own[k]
    return values


@compiled
def discounted_sums(residuals: Array, done: Array, decay: float) -> None:
    """Replace each residual by the decaying sum of those from it to the end of its episode."""
    for t in range(len(residuals) - 2, -1, -1):
        now, later, ended = residuals[t], residuals[t + 1], done[t]
        for copy in range(len(now)):
            now[copy] += np.float32(decay) * later[copy] * np.float32(not ended[copy])
