"""The compiled replay of recorded noise. The tests hold it against a plain simulation."""

import numpy as np

from cclqr_gym.core.jit import jit
from cclqr_gym.core.validation import Array


@jit()
def replayed(
    step: tuple[Array, Array, Array], drift: Array, law: Array, limits: Array, noise: Array, burn_in: int, seen: Array
) -> Array:
    """Each step's `seen` entries of [s'; u], for u = clip(law·[s; 1]) and s' = step·[s; u] + drift + noise.

    `step` is in compressed sparse rows, since a window of past values is mostly zeros. The noise enters the first
    states. It is a ring, and the run starts from rest `burn_in` rows before its first.
    """
    (values, columns, firsts), n, m = step, len(drift), len(law)
    known, after, path = np.zeros(n + m), np.empty(n), np.empty((len(noise), len(seen)))
    for t in range(-burn_in, len(noise)):
        for i in range(m):
            total = law[i, n]
            for j in range(n):
                total += law[i, j] * known[j]
            known[n + i] = min(max(total, limits[0, i]), limits[1, i])
        for i in range(n):
            total = drift[i] + (noise[t % len(noise), i] if i < noise.shape[1] else 0.0)
            for entry in range(firsts[i], firsts[i + 1]):
                total += values[entry] * known[columns[entry]]
            after[i] = total
        for i in range(n):
            known[i] = after[i]
        if t >= 0:
            for i in range(len(seen)):
                path[t, i] = known[seen[i]]
    return path
