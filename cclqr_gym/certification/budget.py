"""What the checks of one controller may spend: steps, and the chance of a false claim."""

import math
from dataclasses import dataclass

from cclqr_gym.sampling.base import Sampler

CONFIDENCE = 0.95  # the usual level, and the one that the manual promises
RULE_OF_THREE = -math.log(1 - CONFIDENCE)  # what comes once in N steps is met in so many times N
TOLERANCE = 0.001  # of the cost: a run has converged when its predicted improvement is less
MAX_MARGIN_COST = 0.012  # of the cost: a controller that pays more for staying clear of delta has not converged
COCHRAN = 25  # by his rule, a mean is nearly normal from this many times the squared skewness on
# The checks may take these multiples of what the run is worth: of cheap steps, and of any others.
CHEAP_MULTIPLE, MULTIPLE = 40, 2
MIN_STEPS = 70_000  # fewer would show little of a risk
MAX_WORK, FIXED_WORK = 6e9, 4  # steps times the work of each, which is its states and this: a minute or two
MEASUREMENTS = 3.5  # of a test's length: the back-off's, two tests, and the short ones


class Significance:
    """The one account of the chance that a bound is wrong. However often it is drawn on, the draws sum to less."""

    SHARE = 0.75  # of what is left, for each draw: the first test and its last look are those that most often decide

    def __init__(self, left: float = 1 - CONFIDENCE) -> None:
        self.left = left

    def draw(self) -> float:
        drawn = self.SHARE * self.left
        self.left -= drawn
        return drawn


@dataclass(frozen=True)
class Budget:
    """Steps: those that were `learned` from, the `most` for the back-off and the tests, and those that are `worth`
    the `TOLERANCE`.
    """

    learned: float
    most: float
    worth: float

    @classmethod
    def after(cls, sampler: Sampler, learned: float, effort: float = 1.0, most: float | None = None) -> "Budget":
        """For a run, each of whose steps took as long as `effort` cheap ones."""
        worth, usual = learned, MULTIPLE * learned
        if sampler.is_cheap:
            worth = effort * learned
            usual = min(CHEAP_MULTIPLE * worth, MAX_WORK / (sampler.width + FIXED_WORK))
        return cls(learned, most or max(usual, MIN_STEPS), worth)

    @property
    def longest(self) -> float:
        """The steps of one measurement."""
        return self.most / MEASUREMENTS

    def test_steps(self, margin_cost: float) -> float:
        """The length of a test whose margin costs the share `margin_cost` over the root of that length.

        It grows for as long as its steps are worth less than they save, until the margin costs next to nothing.
        """
        worthwhile = math.cbrt(margin_cost * self.worth / (2 * TOLERANCE)) ** 2
        return min(worthwhile, min(2 * margin_cost / TOLERANCE, 1e100) ** 2, self.longest)
