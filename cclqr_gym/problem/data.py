"""A problem's validated numbers, apart from everything that is derived from them."""

from functools import cached_property

import numpy as np

from cclqr_gym.core.validation import Array, Frozen

from .constraints import Constraint
from .noise import Noise


class ProblemData(Frozen):
    """What the augmented plant, the reduction and the checks of solvability are computed from.

    `Problem` sets these from its arguments, and documents them. They are in discrete time.
    """

    n: int
    m: int
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    A: Array
    B: Array
    late_B: Array
    delay: Array
    noise: Noise
    C: Array
    sensor_noise: Array
    Q: Array
    R: Array
    N: Array
    rate_weight: Array
    _integral: dict[str, float]
    constraints: tuple[Constraint, ...]
    target: Array
    operating_input: Array
    input_limit: Array | None
    lqr_gain: Array

    @property
    def integral(self) -> dict[str, float]:
        """The weight of each integrated output."""
        return dict(self._integral)

    @property
    def output_target(self) -> Array:
        """The outputs at the set point."""
        return self.C @ self.target

    @cached_property
    def measures_every_state(self) -> bool:
        """Whether one measurement gives the whole state, but for the sensors' noise."""
        sizes = np.abs(self.C).max(axis=0)
        if not sizes.all():
            return False
        scaled = self.C / sizes  # so that the units of neither the states nor the outputs decide the rank
        return bool(np.linalg.matrix_rank(scaled / np.abs(scaled).max(axis=1)[:, None]) == self.n)
