"""Branch and bound for a quadratic cost plus staircases, compiled.

    minimise over v    |v|²/2 + Σⱼ penalty[j] · (how many of steps[j] lie below yⱼ),    y = Gv

The rows of G have unit length, and only their products, `gram` = GG', are needed. An infinite penalty
makes a row a hard limit. Each node solves a least-distance problem by the dual active-set method of
Arnström, Bemporad and Axehill (DAQP, 2022). Both parts share this file because Numba's cache does not
notice a change to a function that is called from another one.
"""

import math

import numpy as np
from numba import njit

from cclqr_gym.core.jit import jit
from cclqr_gym.core.validation import Array

# A row whose squared distance from the span of the active rows is below this depends on them.
DEPENDENT = 1e-13
# A node that cannot improve on the best plan by this share is not worth opening.
GAP = 1e-12
# The active-set method needs about one iteration a row, so this many mean that round-off has made it cycle.
ITERATIONS_PER_ROW = 20


@jit(error_model="numpy")
def search(
    gram: Array, steps: Array, penalty: Array, tolerance: Array, node_limit: int, duals: Array, proven: Array
) -> None:
    """Solve one problem for each entry of `steps` (problems x rows x sorted steps).

    Writes the multipliers of each best v = -G'·duals, and whether its search ran to the end.
    """
    problems, rows, count = steps.shape
    # A node allows row j from stack[., 0, j] to stack[., 1, j] steps below it. Each branch narrows a range.
    stack = np.empty((min(rows * count, node_limit) + 2, 2, rows), np.int32)
    active, crossed = np.empty(rows + 1, np.int64), np.empty(rows, np.int64)
    root, work = np.empty((rows + 1, rows + 1)), np.empty((2, rows + 1))
    ceiling, y, mu = np.empty(rows), np.empty(rows), np.empty(rows)
    for p in range(problems):
        for j in range(rows):
            stack[0, 0, j], stack[0, 1, j] = 0, count if penalty[j] < math.inf else 0
            mu[j] = duals[p, j] = 0.0
        top, size, nodes, best, sound = 0, 0, 0, math.inf, True
        while top >= 0 and nodes < node_limit:
            nodes += 1
            paid = 0.0
            for j in range(rows):
                least, most = stack[top, 0, j], stack[top, 1, j]
                paid += penalty[j] * least if least else 0.0
                ceiling[j] = steps[p, j, most] if most < count else math.inf
            cutoff = best * (1 - GAP) - paid
            distance, size = _project(gram, ceiling, tolerance, cutoff, active, size, root, mu, y, work)
            if not distance < cutoff:
                sound = sound and not math.isnan(distance) and nodes > 1  # the root always has a plan
                top -= 1
                continue

            value = distance + paid
            for j in range(rows):
                k = stack[top, 0, j]
                while k < stack[top, 1, j] and steps[p, j, k] + tolerance[j] < y[j]:
                    k, value = k + 1, value + penalty[j]
                crossed[j] = k
            if value < best:
                best = value
                for j in range(rows):
                    duals[p, j] = mu[j]
            top = _branch(stack, top, steps[p], penalty, y, crossed, best * (1 - GAP) - distance - paid)
        proven[p] = sound and top < 0


@jit(error_model="numpy", inline="always")
def _branch(stack: Array, top: int, steps: Array, penalty: Array, y: Array, crossed: Array, slack: float) -> int:
    """Replace the top node by those of its parts that can cost under `slack` more. Returns the new top."""
    rows = len(y)
    chosen, hardest, spare = -1, 0.0, slack
    for j in range(rows):
        # Moving yⱼ by d from the node's optimum costs at least d²/2, which rules out the lowest counts.
        least, lowest = stack[top, 0, j], crossed[j]
        if lowest == least:
            continue
        rise = penalty[j] * (lowest - least)
        for k in range(crossed[j] - 1, least - 1, -1):
            moving = (y[j] - steps[j, k]) ** 2 / 2
            if moving >= slack:
                break
            extra = moving + penalty[j] * (k - least)
            rise = min(rise, extra)
            if extra < slack:
                lowest = k
        if rise >= slack:
            return top - 1
        stack[top, 0, j] = lowest
        spare -= penalty[j] * (lowest - least)
        if lowest < crossed[j] and rise > hardest:
            chosen, hardest = j, rise
    if chosen < 0 or spare <= 0:
        return top - 1
    for j in range(rows):
        least, most = stack[top, 0, j], stack[top, 1, j]
        if most > least and penalty[j] * (most - least) > spare:
            most = least + int(spare / penalty[j])
        stack[top + 1, 0, j] = least
        stack[top + 1, 1, j] = stack[top, 1, j] = most
    # Either the row stays under a step, or it pays for that step and for all that coincide with it.
    most = stack[top, 1, chosen]
    if most == stack[top, 0, chosen]:
        return top
    split = (stack[top, 0, chosen] + min(crossed[chosen], most) - 1) // 2
    above = split + 1
    while above < most and steps[chosen, above] == steps[chosen, split]:
        above += 1
    stack[top, 0, chosen], stack[top + 1, 1, chosen] = above, split
    return top + 1


@jit(error_model="numpy", inline="always")
def _project(
    gram: Array,
    ceiling: Array,
    tolerance: Array,
    cutoff: float,
    active: Array,
    size: int,
    root: Array,
    mu: Array,
    y: Array,
    work: Array,
) -> tuple[float, int]:
    """The least |v|²/2 with y <= ceiling: infinite if that reaches `cutoff`, NaN if round-off made it cycle.

    Any multipliers mu >= 0 are a valid start, so it goes on from the last node's: those of the rows
    active[:size], whose Gram matrix has the Cholesky factor `root`. Returns the new size too.
    """
    rows = len(y)
    factored = size
    for i in range(size - 1, -1, -1):
        if ceiling[active[i]] == math.inf:
            size, factored = _drop(active, size, mu, i), i
    for _ in range(ITERATIONS_PER_ROW * (rows + 1)):
        dependent = _factor(gram, active, factored, size, root)
        solved = size - 1 if dependent else size
        for i in range(solved):
            total = gram[active[size - 1], active[i]] if dependent else ceiling[active[i]]
            for k in range(i):
                total -= root[i, k] * work[0, k]
            work[0, i] = total / root[i, i]
        for i in range(solved - 1, -1, -1):
            total = -work[0, i]
            for k in range(i + 1, solved):
                total -= root[k, i] * work[1, k]
            work[1, i] = total / root[i, i]

        # Head for the multipliers that make the active rows tight or, if the newest row depends on the
        # others, trade them for it at a constant v. Stop where the first multiplier reaches zero.
        length, blocking = math.inf if dependent else 1.0, -1
        for i in range(solved):
            work[1, i] -= 0.0 if dependent else mu[active[i]]
            if work[1, i] < (-1e-10 if dependent else 0.0) and mu[active[i]] < -length * work[1, i]:
                length, blocking = -mu[active[i]] / work[1, i], i
        if length == math.inf:
            return math.inf, _drop(active, size, mu, size - 1)
        for i in range(size):
            mu[active[i]] = max(mu[active[i]] + length * (work[1, i] if i < solved else 1.0), 0.0)
        if blocking >= 0:
            size, factored = _drop(active, size, mu, blocking), blocking
            continue

        distance, round_off = 0.0, 0.0
        for i in range(size):
            distance, round_off = distance + work[0, i] ** 2 / 2, round_off + 1e-14 * mu[active[i]]
        worst, excess = -1, 0.0
        for j in range(rows):
            total = 0.0
            for i in range(size):
                total -= gram[j, active[i]] * mu[active[i]]
            y[j] = total
            if mu[j] == 0 and total - ceiling[j] > max(excess, tolerance[j] + round_off):
                worst, excess = j, total - ceiling[j]
        if distance + excess**2 / 2 >= cutoff:
            return math.inf, size
        if worst < 0:
            return distance, size
        active[size], factored, size = worst, size, size + 1
    for j in range(rows):
        mu[j] = 0.0
    return math.nan, 0


@jit(error_model="numpy", inline="always")
def _factor(gram: Array, active: Array, first: int, size: int, root: Array) -> bool:
    """Redo the Cholesky factor from row `first` on. True if the last row depends on the others."""
    pivot = 1.0
    for i in range(first, size):
        for j in range(i + 1):
            pivot = gram[active[i], active[j]]
            for k in range(j):
                pivot -= root[i, k] * root[j, k]
            root[i, j] = pivot / root[j, j] if j < i else math.sqrt(max(pivot, DEPENDENT))
    return pivot < DEPENDENT


@njit(cache=True)
def _drop(active: Array, size: int, mu: Array, position: int) -> int:
    mu[active[position]] = 0.0
    for i in range(position, size - 1):
        active[i] = active[i + 1]
    return size - 1
