"""What a learner is told about a problem."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.core.validation import Array, Frozen

from .definition import Problem


@dataclass(frozen=True)
class PriorKnowledge:
    """The user's own settings, which is all that a learner may know in advance. A, B and the noise are absent.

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

    @classmethod
    def of(cls, problem: Problem, lam: Array) -> "PriorKnowledge":
        parts = problem.A, problem.B, problem.Q, problem.R, problem.noise, problem.constraints, problem.input_limit
        task = hashlib.sha256(_content((*parts, problem.target, problem.operating_input, lam))).hexdigest()
        limits = tuple(constraint.with_delta(0.5) for constraint in problem.constraints)
        loop = problem.A, problem.B, problem.noise, limits, problem.input_limit, problem.target, problem.operating_input
        plant = hashlib.sha256(_content(loop)).hexdigest()
        settings = problem.input_limit, problem.initial_gain, problem.exploration
        return cls(problem.target, problem.operating_input, *settings, task, plant)


def _content(value: Any) -> bytes:
    """Bytes that are the same for equal values, in any process. A function is known by its name."""
    if isinstance(value, Frozen):
        value = (type(value).__name__, *(item for key, item in vars(value).items() if not key.startswith("_")))
    if isinstance(value, tuple):
        return b"|".join(map(_content, value))
    return value.tobytes() if isinstance(value, np.ndarray) else repr(getattr(value, "__qualname__", value)).encode()
