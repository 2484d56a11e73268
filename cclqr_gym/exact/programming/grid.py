"""A grid of states, and the two linear maps that dynamic programming needs on it.

Both have positive weights only, so together they are a Markov chain, on which policy iteration always converges.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from cclqr_gym.core.validation import Array


@dataclass(frozen=True)
class Grid:
    """The states centre + axes·ξ, for `points` values of each entry of ξ from -1 to 1."""

    centre: Array
    axes: Array
    points: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.points,) * len(self.centre)

    @cached_property
    def _indices(self) -> Array:
        return np.indices(self.shape).reshape(len(self.centre), -1)

    @cached_property
    def _cells_per_unit(self) -> Array:
        return np.linalg.inv(self.axes) * (self.points - 1) / 2

    @cached_property
    def states(self) -> Array:
        """A column for each point."""
        return self.centre[:, None] + self.axes @ (2 * self._indices / (self.points - 1) - 1)

    @property
    def edges(self) -> Array:
        """For each axis, whether each point is at one of its ends."""
        return (self._indices == 0) | (self._indices == self.points - 1)

    def interpolate(self, values: Array, states: Array) -> Array:
        """A function's value at columns of states, from those at the points. Beyond the edge it is constant."""
        return scipy.ndimage.map_coordinates(values.reshape(self.shape), self._cells(states), order=1, mode="nearest")

    def corners(self, states: Array) -> Array:
        """For each column of states, a column with the numbers of the points around it."""
        below = np.clip(self._cells(states), 0, self.points - 2).astype(int)
        steps = np.ravel_multi_index(tuple(np.indices((2,) * len(states)).reshape(len(states), -1)), self.shape)
        return np.ravel_multi_index(tuple(below), self.shape) + np.reshape(steps, (-1, 1))

    def _cells(self, states: Array) -> Array:
        return self._cells_per_unit @ (states - self.centre[:, None]) + (self.points - 1) / 2

    def kernel(self, draws: Array, weights: Array) -> Array:
        """The chance of each move by whole cells, with every draw shared among the points around it."""
        cells = np.clip(self._cells_per_unit @ draws, 1 - self.points, self.points - 1)
        reach = np.abs(cells).max(axis=1).astype(int) + 1
        below, kernel = np.floor(cells).astype(int), np.zeros(2 * reach + 1)
        for corner in itertools.product((0, 1), repeat=len(cells)):
            point = below + np.array(corner)[:, None]
            shares = weights * np.prod(1 - np.abs(cells - point), axis=0)
            places = np.ravel_multi_index(tuple(point + reach[:, None]), kernel.shape)
            kernel += np.bincount(places, shares, kernel.size).reshape(kernel.shape)
        return kernel

    def expected(self, values: Array, kernel: Array) -> Array:
        """At each point, a function's mean after a move by the kernel."""
        padded = np.pad(values.reshape(self.shape), [(size // 2,) * 2 for size in kernel.shape], mode="edge")
        return scipy.signal.fftconvolve(padded, np.flip(kernel), mode="valid").ravel()
