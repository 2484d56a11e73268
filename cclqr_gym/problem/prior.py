"""What a learner is told about a problem."""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from cclqr_gym.core.validation import Array, Frozen

from .constraints import RateConstraint
from .definition import Problem
from .filter import Filter

SMOOTHING = 3  # further steps of a window, over which noise in the measurements averages out
NO_INTEGRAL = "a learner keeps no integrators, so it cannot take integral. Leave that key out, or use solve"
MAX_HISTORY = 1000  # a learner's work grows as its square, and would take days


@dataclass(frozen=True)
class PriorKnowledge:
    """The user's own settings, which is all that a learner may know in advance. A, B, C and the noise are absent.

    `target` and `initial_gain` are for what the actor sees: the measurement, and then a window of `history` steps.
    `task` is a digest that changes whenever the rewards or the plant do, and `plant` one of what decides the
    risks alone. Both are empty for an environment that is not this package's.
    """

    target: Array
    operating_input: Array
    input_limit: Array | None
    initial_gain: Array | None = None
    exploration: Array | None = None
    task: str = ""
    plant: str = ""
    history: int = 0
    default_history: int = 0
    unusable_gain: bool = False  # the problem has an initial gain, but on states that are not all measured
    integral: bool = False
    hidden_state: bool = False  # no window gives the state exactly

    @classmethod
    def of(cls, problem: Problem, lam: Array) -> "PriorKnowledge":
        """What a problem's file tells a learner."""
        more = tuple(problem.extensions().items())
        parts = problem.A, problem.B, problem.Q, problem.R, problem.noise, problem.constraints, problem.input_limit
        limits = tuple(constraint.with_delta(0.5) for constraint in problem.constraints)
        loop = problem.A, problem.B, problem.noise, limits, problem.input_limit
        rest, gain = (problem.target, problem.operating_input), problem.initial_gain
        of_loop = (pair for pair in more if pair[0] not in ("N", "rate_weight", "integral"))
        is_usable = problem.measures_every_state
        return cls(
            problem.output_target,
            problem.operating_input,
            problem.input_limit,
            None if gain is None or not is_usable else gain @ np.linalg.pinv(problem.C),
            problem.exploration,
            task=hashlib.sha256(_content((*parts, *rest, lam, *more))).hexdigest(),
            plant=hashlib.sha256(_content((*loop, *rest, *of_loop))).hexdigest(),
            default_history=default_history(problem),
            unusable_gain=gain is not None and not is_usable,
            integral=bool(problem.integral),
            hidden_state=not problem.reduction.exact,
        )

    @classmethod
    def of_spaces(cls, observations: Box, actions: Box) -> "PriorKnowledge":
        """What any environment's spaces tell."""
        bounds = np.array([actions.low.ravel(), actions.high.ravel()], dtype=float)
        return cls(np.zeros(observations.low.size), np.clip(0.0, *bounds), bounds)

    @property
    def is_linear(self) -> bool:
        """Whether the plant is known to be linear but for its input limits, with the same noise in every episode."""
        return bool(self.task)

    @property
    def output_target(self) -> Array:
        """The output at the set point."""
        return self.target[: (len(self.target) - self.history * len(self.operating_input)) // (self.history + 1)]

    def windowed(self, history: int) -> "PriorKnowledge":
        """The same, for an actor that sees `history` past steps too."""
        if not history:
            return self
        past = Filter.window(history, self.target, self.operating_input).start
        gain = None if self.initial_gain is None else np.pad(self.initial_gain, ((0, 0), (0, len(past))))
        hidden = self.hidden_state or not self.is_linear  # on an unknown environment, that is what a window is for
        return replace(self, target=np.r_[self.target, past], initial_gain=gain, history=history, hidden_state=hidden)

    def unwindowed(self) -> "PriorKnowledge":
        """The same, for an actor that sees only the measurement."""
        gain = None if self.initial_gain is None else self.initial_gain[:, : len(self.output_target)]
        hidden = self.hidden_state and self.is_linear
        return replace(self, target=self.output_target, initial_gain=gain, history=0, hidden_state=hidden)

    def history_of(self, weights: Array) -> int:
        """The past steps that a gain sees, with or without a last column for its offset."""
        return (weights.shape[1] - len(self.output_target)) // (len(self.output_target) + len(self.operating_input))

    def lengthened(self, weights: Array, history: int) -> Array:
        """Such a gain on a longer window, whose further steps it ignores."""
        p, m, steps = len(self.output_target), len(self.operating_input), self.history_of(weights)
        places = [(steps + 1) * p] * ((history - steps) * p) + [steps * (p + m) + p] * ((history - steps) * m)
        return np.insert(weights, places, 0.0, axis=1)

    def window(self) -> Filter | None:
        """The memory that keeps those steps."""
        return Filter.window(self.history, self.output_target, self.operating_input) if self.history else None


def default_history(problem: Problem) -> int:
    """From counts alone: the steps that it takes to have read as many numbers as there are states, and the delay."""
    has_rate = problem.rate_weight.any() or any(isinstance(limit, RateConstraint) for limit in problem.constraints)
    delay = int((problem.delay + problem.late_B.any(axis=0)).max())
    if problem.reduction.exact:
        return max(delay, int(has_rate))
    return delay + math.ceil(problem.n / len(problem.outputs)) - 1 + SMOOTHING


def _content(value: Any) -> bytes:
    """Bytes that are the same for equal values, in any process. A function is known by its name."""
    if isinstance(value, Frozen):
        value = (type(value).__name__, *(item for key, item in vars(value).items() if not key.startswith("_")))
    if isinstance(value, tuple):
        return b"|".join(map(_content, value))
    return value.tobytes() if isinstance(value, np.ndarray) else repr(getattr(value, "__qualname__", value)).encode()
