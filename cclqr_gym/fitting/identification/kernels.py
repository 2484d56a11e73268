"""The compiled recursions of a predictor. The tests hold them against their plain definitions."""

import numpy as np

from cclqr_gym.core.jit import jit
from cclqr_gym.core.validation import Array


@jit()
def filtered(F: Array, drive: Array, settle: Array, age: Array, state: Array) -> Array:
    """Each row's g of g' = Fg + drive. A segment starts at settle·drive, and `state` carries g to the next call."""
    size = len(F)
    g = np.empty((len(drive), size))
    for t in range(len(drive)):
        for i in range(size):
            if age[t] == 0:
                state[i] = 0.0
                for j in range(size):
                    state[i] += settle[i, j] * drive[t, j]
            g[t, i] = state[i]
        for i in range(size):
            total = drive[t, i]
            for j in range(size):
                total += F[i, j] * g[t, j]
            state[i] = total
    return g


@jit()
def sensitivities(F: Array, H: Array, signals: Array, settle: Array, age: Array, state: Array) -> Array:
    """At [t, a, i, j], the derivative of (Hg)[a] by the weight of signal j in the step of g[i]."""
    (p, size), count = H.shape, signals.shape[1]
    found = np.empty((len(signals), p, size, count))
    for t in range(len(signals)):
        for a in range(p):
            for i in range(size):
                for j in range(count):
                    found[t, a, i, j] = settle[a, i] * signals[t, j] if age[t] == 0 else state[a, i, j]
            for i in range(size):
                for j in range(count):
                    state[a, i, j] = H[a, i] * signals[t, j]
                for k in range(size):
                    for j in range(count):
                        state[a, i, j] += F[k, i] * found[t, a, k, j]
    return found
