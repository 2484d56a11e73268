"""The one back-off: Newton steps along a frontier, on ever longer measurements, until the risks are at their aim."""

from collections.abc import Callable

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.rewards import size_of_cost

from .estimate import Estimate
from .experiment import Experiment
from .frontier import Frontier, Move, Point
from .intervals import SURE, standard_error

GROWTH = 4  # of the measurements from one stage to the next, which halves their error
STAGES, MAX_MOVES = 3, 12
DEARER = 0.1  # of the cost: a move that adds this much to the Lagrangian has left the frontier
TRUST = 2.5  # one measurement changes the reach or the responsiveness by no more than this factor


class BackOff:
    """A `point` on a frontier, and what was `found` there. It learns how far the frontier's moves can be trusted."""

    def __init__(self, experiment: Experiment, frontier: Frontier, found: Estimate) -> None:
        self._experiment, self._frontier = experiment, frontier
        self.point, self.found = frontier.start, found
        self._reach = self._responsiveness = 1.0  # the latter is a true change of risk over the predicted one

    def towards(self, aim_for: Callable[[Estimate], Array], steps: float) -> Point:
        """A point whose risks are at their aim, to within the error of that many steps. It has not itself been run.

        The aim follows the estimates, since a longer one shows better how the violations cluster.
        """
        experiment, error = self._experiment, self.found.standard_error()
        size, measured = max(steps / GROWTH ** (STAGES - 1), experiment.shortest), float(self.found.steps)
        for _ in range(MAX_MOVES):
            excess = self.found.risk - (aim := aim_for(self.found))
            is_off = (self._distance(aim) > SURE * error).any()
            is_slack = not self.point.lam.any() and (excess < -SURE * error).all()
            # A short measurement is repeated for as long as it can still tell that a risk is off.
            if measured >= size and not (is_off and experiment.left > 2.5 * steps + size):
                size = GROWTH * size
            size = size if 2 * size <= steps else steps
            if is_slack or measured >= steps or experiment.left < size + steps:
                break
            if (move := self._move(aim)) is None:
                return self.point
            error, measured = self._try(move, aim, size), size
        self._reach /= TRUST  # nothing checks the last move before the test
        move = self._move(aim_for(self.found))
        return self.point if move is None else move.point

    def _distance(self, aim: Array) -> Array:
        """How far each risk is off. One without a multiplier may be anywhere below its aim."""
        excess = self.found.risk - aim
        return np.where(self.point.lam > 0, np.abs(excess), excess)

    def _move(self, aim: Array) -> Move | None:
        """Towards the aim or, if the frontier knows no way there, part of the way."""
        risk = self.found.risk.clip(0.5 / self.found.steps)
        wanted = np.maximum(risk + (aim - risk) / self._responsiveness, np.minimum(risk, aim) / TRUST)
        for share in TRUST ** -np.arange(STAGES):
            move = self._frontier.move(self.point, risk, risk + share * (wanted - risk), share * self._reach)
            if move is not None:
                return move
        return None

    def _try(self, move: Move, aim: Array, steps: float) -> Array:
        """Measure a move, and keep it unless it harms or does nothing. It returns the standard error of its effect."""
        before, time = self.found, self._experiment.correlation_time
        after, error = self._experiment.measure(move.point.policy, steps), before.standard_error()
        if not (after.has_failed or (after.why_unknown() and not before.why_unknown())):
            error, ratio = np.hypot(error, after.standard_error()), 1.0
            expected = self._responsiveness * move.change / error
            if (size := np.linalg.norm(expected)) > 2 * SURE:  # the secant is then good to a sixth
                ratio = float(expected @ ((after.risk - before.risk) / error) / (expected @ expected))
            is_riskier = (after.risk - aim - SURE * error).max() > max(self._distance(aim).max(), 0)
            has_effect = ratio > TRUST**-2 or ratio * size > SURE
            if has_effect and not is_riskier and not _is_dearer(after, before, move.point.lam):
                self._responsiveness *= float(np.clip(ratio, 1 / TRUST, TRUST))
                self.point, self.found, self._reach = move.point, after, max(self._reach, TRUST * move.length)
                return error
        self._reach, self._experiment.correlation_time = move.length / TRUST, time
        return error


def _is_dearer(after: Estimate, before: Estimate, lam: Array) -> bool:
    old, new = (np.r_[1, lam] @ each.means for each in (before, after))  # each replica's Lagrangian
    rise = new.mean() - old.mean() - SURE * np.hypot(standard_error(old), standard_error(new))
    return bool(rise > DEARER * (size_of_cost(before.stretch) + lam @ before.risk))
