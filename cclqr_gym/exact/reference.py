"""The known optimum that a learner's run is scored against. It never steers the run."""

from functools import cached_property
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .optimum import Solution, solve
from .scoring import Score, score


class ExactReference:
    """Exact scores of a run's controllers. They are for the log alone, and never steer the run.

    With `delta` the gap is the cost over the constrained optimum's. Otherwise it is L(K)/L(K*) - 1 for
    L = J + lam·risk, under the covariance `exploration`.
    """

    def __init__(self, problem: Problem, lam: Any, delta: Any, affine: bool, exploration: Any = 0.0) -> None:
        self.problem, self.affine = problem.with_delta(delta), affine
        self.lam = lam if delta is None else None
        self.exploration = exploration if delta is None else 0.0

    @cached_property
    def is_exact(self) -> bool:
        """Whether the problem's risks have a closed form."""
        return not score(self.problem, Controller.from_design(self.problem)).caveats

    @cached_property
    def design(self) -> Solution | InfeasibleError | InputError:
        """What `solve` gives for the run's goal, exact or not, or why it gives nothing."""
        try:
            exploration = self.exploration if self.is_exact else 0.0
            return solve(self.problem, lam=self.lam, affine=self.affine, exploration=exploration)
        except (InfeasibleError, InputError) as error:
            return error

    @property
    def optimum(self) -> Solution | None:
        """The design, if it is the proven optimum."""
        if self.is_exact and isinstance(self.design, Solution) and not (self.design.score.caveats or self.design.local):
            return self.design
        return None

    def gap(self, controller: Controller) -> float | None:
        """The relative distance from the optimum, where both are known exactly."""
        if self.optimum is None:
            return None
        return self._gap(score(self.problem, controller, exploration=self.exploration))

    def _gap(self, found: Score) -> float | None:
        if self.optimum is None or found.caveats:
            return None
        lam = 0.0 if self.lam is None else self.lam
        best = self.optimum.score.lagrangian(lam)
        return found.lagrangian(lam) / best - 1 if best > 0 else None

    def scalars(self, controller: Controller) -> dict[str, Any]:
        """The `exact/` curves, as far as they are exact."""
        found = score(self.problem, controller)
        gap = self.gap(controller) if np.any(self.exploration) else self._gap(found)
        if not found.stable:
            return {}
        known = {"exact/cost": found.cost} if found.cost_is_exact else {}
        risks = {} if found.caveats else {"exact/risk": found.risk}
        return known | risks | ({} if gap is None else {"exact/gap_percent": 100 * gap})
