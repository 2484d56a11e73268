"""The coefficients that a log leaves plausible for one model, by a block bootstrap.

The log is cut into blocks. Each draw weights the blocks at random, and refits the coefficients with those weights.
"""

import numpy as np
import scipy

from cclqr_gym.core.linalg import root
from cclqr_gym.core.validation import Array
from cclqr_gym.fitting.identification.model import Model

# Fewer blocks cannot show their scatter, and more add only work. Blocks this long are nearly independent.
FEWEST_BLOCKS, MOST_BLOCKS, CORRELATION_TIMES_PER_BLOCK = 10, 100, 3
# At the median both quantiles are zero, so their ratio is taken no nearer than this.
LEAST_LEVEL = 0.6
LEAST_SHAPE = 0.1  # of the weights' gamma law; below it, one block would make up a whole draw
STACK = 2**20  # numbers in the matrices of the draws that are worked on at once


class Draws:
    """`count` draws of a model's `coefficients`, whose scatter is right for a bound at the one-sided `level`.

    Residuals are nearly independent, so short blocks serve for them however slow the plant is.
    """

    def __init__(self, model: Model, level: float, count: int, seed: int) -> None:
        self.level, rows, rng = level, len(model.rows), np.random.default_rng(seed)
        blocks = _block_count(rows, 1)
        self._edges = np.linspace(0, rows, blocks + 1).astype(int)
        self._gammas = rng.gamma(_shape(blocks, level), size=(count, blocks))
        sizes, weights = np.diff(self._edges), _per_row(self._gammas, self._edges)
        grams, pulls = _block_sums(model, self._edges)
        stacks = np.array_split(weights, min(1 + count * grams[0].size // STACK, count))
        moves = np.concatenate([np.linalg.solve(np.tensordot(w, grams, 1), np.tensordot(w, pulls, 1)) for w in stacks])
        # What only a few blocks show, such as the response to a single step, is fitted to their noise, and leaves
        # no residuals for the weights to move. That missing scatter is drawn as white noise would give it.
        uneven = grams - (sizes / rows)[:, None, None] * np.eye(len(model.kept))
        left = root((uneven @ uneven).sum(axis=0))
        right = root(np.atleast_2d(np.cov(model.residuals, rowvar=False)))
        moves += left @ rng.standard_normal((count, left.shape[1], right.shape[1])) @ right.T
        self.coefficients = model.coefficients + (model.covariance_root @ moves).swapaxes(1, 2)

    def long_blocks(self, correlation_time: float) -> tuple[Array, Array]:
        """The edges of blocks that suit a signal with this much memory, and each draw's weight on a row of each.

        A long block is heavy in the draws in which the short ones that it joins are.
        """
        short = len(self._edges) - 1
        blocks = min(_block_count(self._edges[-1], correlation_time), short)
        firsts = np.linspace(0, short, blocks + 1).astype(int)
        joined = np.add.reduceat(self._gammas, firsts[:-1], axis=1)
        ranks = scipy.special.gammainc(np.diff(firsts) * _shape(short, self.level), joined)
        gammas = scipy.special.gammaincinv(_shape(blocks, self.level), np.minimum(ranks, 1 - 1e-15))
        return self._edges[firsts], _per_row(gammas, self._edges[firsts])


def _block_count(rows: int, correlation_time: float) -> int:
    return int(np.clip(rows / (CORRELATION_TIMES_PER_BLOCK * correlation_time), FEWEST_BLOCKS, MOST_BLOCKS))


def _shape(blocks: int, level: float) -> float:
    """Few blocks show their own scatter poorly. Their weights scatter more, as Student's t exceeds a normal."""
    tail = max(level, LEAST_LEVEL)
    widening = (scipy.special.stdtrit(blocks - 1, tail) / scipy.special.ndtri(tail)) ** 2
    return max(((blocks - 1) / widening - 1) / blocks, LEAST_SHAPE)


def _per_row(gammas: Array, edges: Array) -> Array:
    """Weights that sum to 1 over the rows, none of which is quite zero."""
    weights = gammas + 1e-6
    return weights / (weights @ np.diff(edges))[:, None]


def _block_sums(model: Model, edges: Array) -> tuple[Array, Array]:
    """For each block, the products of the orthonormal regressors with themselves and with the residuals."""
    size, first = len(model.kept), 0
    grams, pulls = np.zeros((len(edges) - 1, size, size)), np.zeros((len(edges) - 1, size, model.record.p))
    for basis in model.basis():
        cuts = np.clip(edges - first, 0, len(basis))
        for block in np.flatnonzero(np.diff(cuts)):
            start, stop = cuts[block : block + 2]
            grams[block] += basis[start:stop].T @ basis[start:stop]
            pulls[block] += basis[start:stop].T @ model.residuals[first + start : first + stop]
        first += len(basis)
    return grams, pulls
