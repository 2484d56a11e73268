"""LQR and chance-constrained LQR."""

from typing import Any

from cclqr_gym import Controller, solve
from cclqr_gym.core.validation import Array, choice

from .base import FixedPolicy


class LQR(FixedPolicy):
    """The linear-quadratic regulator u = -Kx, which ignores the constraints."""

    def __init__(self, problem: Any = "uav") -> None:
        super().__init__(problem)
        self.controller = Controller.for_problem(self.problem, self.problem.lqr_gain)

    def act(self, x: Array, deterministic: bool) -> Array:
        return self.controller.predict(x)[0]


class CLQR(LQR):
    """The cheapest u = -Kx (+ offset, if `affine`) whose risks are within delta under Gaussian noise.

    Schildbach, Goulart and Morari, "Linear controller design for chance constrained systems" (2015).
    `method` is "riccati" or the paper's "sdp". `solution` holds the cost, risks, multipliers and caveats.
    """

    def __init__(
        self, problem: Any = "uav", delta: Any = None, *, affine: bool = False, method: str = "riccati"
    ) -> None:
        super().__init__(problem)
        self.problem, self._settings = self.problem.with_delta(delta), {"affine": affine, "method": method}
        if choice("method", method, ("riccati", "sdp")) == "sdp":
            from .sdp import solve_sdp

            self.solution = solve_sdp(self.problem, affine=affine)
        else:
            self.solution = solve(self.problem, affine=affine)
        self.controller = self.solution.controller
