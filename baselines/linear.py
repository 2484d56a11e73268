"""LQR and chance-constrained LQR."""

from typing import Any

from cclqr_gym import Controller, Filter, solve
from cclqr_gym.core.validation import Array, choice
from cclqr_gym.envs.policy import LinearLaw

from .base import FixedPolicy


class LQR(FixedPolicy):
    """The linear-quadratic regulator u = -Kx, which ignores the constraints. With sensors it is LQG."""

    def __init__(self, problem: Any = "uav") -> None:
        super().__init__(problem)
        self.controller = Controller.from_design(self.problem)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "controller":  # its tensors are made now, since torch cannot convert arrays while it exports
            self._law = LinearLaw.of(value)

    @property
    def filter(self) -> Filter | None:
        return self.controller.filter

    def act(self, known: Array, deterministic: bool) -> Array:
        return self.controller.law(known)

    def _linear_law(self) -> LinearLaw:
        return self._law


class CLQR(LQR):
    """The cheapest u = -Kx (+ offset, if `affine`) whose risks are within delta under Gaussian noise.

    Schildbach, Goulart and Morari, "Linear controller design for chance constrained systems" (2015).
    `method` is "riccati" or the paper's "sdp". `solution` holds the cost, the true risks and the multipliers.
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
            self.solution = solve(self.problem, affine=affine, gaussian=True)
        self.controller = self.solution.controller
