"""The best linear or affine controller, which a learner's run is scored against. It never steers the run."""

import time
from functools import cached_property
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.filter import Filter
from cclqr_gym.problem.noise import Gaussian

from .optimum import Solution, solve
from .scoring import Score, score

# A risk's integral that takes longer than this is left out of enough updates to take only this share of the time.
SLOW_SECONDS, SCORING_SHARE = 0.02, 0.2


class ExactReference:
    """Exact scores of a run's controllers. They are for the log alone, and never steer the run.

    The gap is from the best controller of the run's own `controller_class`, and a nonlinear policy may do better.
    With `delta` it is the cost over that of the best one within delta. Otherwise it is L(K)/L(K*) - 1 for
    L = J + lam·risk, under the covariance `exploration`.
    """

    def __init__(self, problem: Problem, lam: Any, delta: Any, affine: bool, exploration: Any = 0.0) -> None:
        self.problem, self.affine = problem.with_delta(delta), affine
        self.lam = lam if delta is None else None
        self.exploration = exploration if delta is None else 0.0
        self._next_score = -np.inf

    @property
    def controller_class(self) -> str:
        """The controllers among which `optimum` is the best."""
        return "affine" if self.affine else "linear"

    @cached_property
    def is_exact(self) -> bool:
        """Whether the problem's risks can be computed without simulation."""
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
        """The design, if its figures are exact. It is proven the best of its class unless it is `local`."""
        if self.is_exact and isinstance(self.design, Solution) and not self.design.score.caveats:
            return self.design
        return None

    def gap(self, controller: Controller) -> float | None:
        """The relative distance from the best controller of the class, where both are known exactly."""
        if self.optimum is None:
            return None
        return self._gap(score(self.problem, controller, exploration=self.exploration))

    def _gap(self, found: Score) -> float | None:
        if self.optimum is None or found.caveats:
            return None
        lam = 0.0 if self.lam is None else self.lam
        best = self.optimum.score.lagrangian(lam)
        return found.lagrangian(lam) / best - 1 if best > 0 else None

    def spectral_radius(self, K: Array, memory: Filter | None) -> float:
        """That of the true plant closed around a gain and its memory, without the input limits."""
        plant = self.problem.plant.with_filter(memory)
        return spectral_radius(plant.A - plant.B @ (K if plant.C is None else K @ plant.C))

    def scalars(self, controller: Controller, *, may_skip: bool = True) -> dict[str, Any]:
        """The `exact/` curves, as far as they are exact. With `may_skip`, a slow integral is not taken every time."""
        radius = {"exact/spectral_radius": self.spectral_radius(controller.K, controller.filter)}
        if (start := time.perf_counter()) < self._next_score and may_skip:
            return radius
        found = score(self.problem, controller)
        if (seconds := time.perf_counter() - start) > SLOW_SECONDS and not isinstance(self.problem.noise, Gaussian):
            self._next_score = start + seconds / SCORING_SHARE
        return radius | {f"exact/{name}": value for name, value in self._figures(controller, found).items()}

    @cached_property
    def lines(self) -> dict[str, Any]:
        """The same figures of LQR and of the best controller of the class, as `reference/` curves."""
        controllers = {"lqr": Controller.from_design(self.problem)}
        if self.optimum is not None:
            controllers[f"best_{self.controller_class}"] = self.optimum.controller
        return {
            f"reference/{figure}/{name}": value
            for name, controller in controllers.items()
            for figure, value in self._figures(controller, score(self.problem, controller)).items()
        }

    def _figures(self, controller: Controller, found: Score) -> dict[str, Any]:
        """Those that are exact, from the score that was `found` without exploration."""
        if not found.stable:
            return {}
        gap = self.gap(controller) if np.any(self.exploration) else self._gap(found)
        cost = {"cost": found.cost} if found.cost_is_exact else {}
        risk = {} if found.caveats else {"risk": found.risk}
        return cost | risk | ({} if gap is None else {"gap_percent": 100 * gap})
