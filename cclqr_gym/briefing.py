"""What a learner is told about a problem, and the exact scores that are logged beside its run."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .controller import Controller
from .errors import InfeasibleError
from .exact import score
from .optimum import Solution, solve
from .problem import Problem
from .validation import Array, Frozen


@dataclass(frozen=True)
class Briefing:
    """The user's own settings, which is all that a learner may know in advance. A, B and the noise are absent.

    `task` is a digest that changes whenever the rewards or the plant do.
    """

    target: Array
    operating_input: Array
    input_limit: Array | None
    initial_gain: Array | None = None
    exploration: Array | None = None
    task: str = ""

    @classmethod
    def of(cls, problem: Problem, lam: Array) -> "Briefing":
        parts = problem.A, problem.B, problem.Q, problem.R, problem.noise, problem.constraints, problem.input_limit
        task = hashlib.sha256(_content((*parts, problem.target, problem.operating_input, lam))).hexdigest()
        settings = problem.input_limit, problem.initial_gain, problem.exploration
        return cls(problem.target, problem.operating_input, *settings, task)


def _content(value: Any) -> bytes:
    """Bytes that are the same for equal values, in any process. A function is known by its name."""
    if isinstance(value, Frozen):
        value = (type(value).__name__, *(item for key, item in vars(value).items() if not key.startswith("_")))
    if isinstance(value, tuple):
        return b"|".join(map(_content, value))
    return value.tobytes() if isinstance(value, np.ndarray) else repr(getattr(value, "__qualname__", value)).encode()


class Scorecard:
    """Exact scores of a run's controllers. They are for the log alone, and never steer the run.

    With `delta` the gap is the cost over the constrained optimum's. Otherwise it is L(K)/L(K*) - 1 for
    L = J + lam·risk, under the covariance `exploration`.
    """

    def __init__(self, problem: Problem, lam: Any, delta: Any, affine: bool, exploration: Any = 0.0) -> None:
        self.problem = problem.with_delta(delta)
        self.lam = lam if delta is None else None
        self.exploration = exploration if delta is None else 0.0
        self.optimum: Solution | None = None
        if not score(problem, problem.lqr_gain).caveats:
            try:
                optimum = solve(self.problem, lam=self.lam, affine=affine, exploration=self.exploration)
            except InfeasibleError:
                return
            self.optimum = None if optimum.score.caveats or optimum.local else optimum

    def gap(self, controller: Controller) -> float | None:
        """The relative distance from the optimum, where both are known exactly."""
        found = score(self.problem, controller, exploration=self.exploration)
        if self.optimum is None or found.caveats:
            return None
        lam = 0.0 if self.lam is None else self.lam
        best = self.optimum.score.lagrangian(lam)
        return found.lagrangian(lam) / best - 1 if best > 0 else None

    def scalars(self, controller: Controller) -> dict[str, Any]:
        """The `exact/` curves, as far as they are exact."""
        found, gap = score(self.problem, controller), self.gap(controller)
        if not found.stable:
            return {}
        known = {"exact/cost": found.cost} if found.cost_is_exact else {}
        risks = {} if found.caveats else {"exact/risk": found.risk}
        return known | risks | ({} if gap is None else {"exact/gap_percent": 100 * gap})
