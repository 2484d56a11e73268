"""The best controller that a local search finds under noise that is not Gaussian.

The law's shape then enters the risk, so the optimum need not be an LQR gain. The search starts from the Gaussian
design, goes to the best of its family by the true risks, and from there moves every entry of the gain.
"""

from dataclasses import fields

import numpy as np

from cclqr_gym.core.linalg import is_stable
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.characteristic import characteristic
from cclqr_gym.exact.scoring import TOLERANCE
from cclqr_gym.exact.signals import Signals
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.exact.tails import LEAST_TOLERANCE, signal_tail
from cclqr_gym.problem.definition import Problem

from .gaussian import PrimalDualPoint, family, searched
from .parametrizations import GainParametrization, Parametrization, RiccatiParametrization
from .point import Point, TruePoint
from .sqp import SQP

SEARCH_REACH = 256.0  # of the integral's t, which blurs the steps of a discrete law enough for it to have a slope
COST_TOLERANCE = 1e-7  # of the cost, for lam times a risk's error
MAX_COORDINATES = 400  # SLSQP's work grows with their cube, and the last stage seldom gains much
# A line search tries loops that are nearly unstable. Their responses are followed only this much longer than the
# start's takes to settle to this share, and the rest is taken for a Gaussian.
LONGER, SETTLED, MIN_STEPS, MAX_STEPS = 4, 1e-4, 64, 4096
# A Gaussian design for this share of the risks gives an offset's direction, which is tried at these powers of 2.
STRICTER, FAR_OFFSETS, BISECTIONS = 0.01, range(-2, 30, 2), 14
FAR_STARTS = 0.4, 1.7  # times LQR's gain


class TrueRisks:
    """A parametrization whose points have the true risks, each to its tolerance.

    They are those of the true plant, closed around the design and its filter. The reduction would not do: its
    innovations are not independent.
    """

    def __init__(
        self, inner: Parametrization, problem: Problem, exploration: Array, tolerances: Array, steps: int
    ) -> None:
        self.inner, self.noise, self.exploration, self.tolerances = inner, problem.noise, exploration, tolerances
        self.bounds, self.starts, self.cost_scale, self.steps = inner.bounds, inner.starts, inner.cost_scale, steps
        self.plant = problem.plant.with_filter(problem.reduction.memory())
        self.signals, self.estimate = Signals(self.plant), problem.reduction.estimate @ self.plant.output_matrix

    def at(self, coordinates: Array) -> Point:
        point = self.inner.at(coordinates)
        design, risk, slopes = point.loop, point.risk.copy(), point.d_risk(np.zeros(len(point.risk)))
        loop = ClosedLoop(self.plant, self.signals, design.K @ self.estimate, design.shift, self.exploration)
        floors = self.tolerances  # the integral cannot tell a smaller risk from none
        for i, floor in enumerate(floors):
            if (tail := signal_tail(self.noise, loop, i, design.mean[i], floor, self.steps)) is None:
                continue
            integral = tail.integral(SEARCH_REACH)
            risk[i], slopes[i] = integral.chance, 0.0
            if floor < integral.chance < 1 - floor:
                by_mean, by_variance, by_gain = tail.slopes(integral, self.signals.r[i])
                slopes[i] = by_mean * point.d_mean[i] + by_variance * point.d_variance[i]
                slopes[i] += point.through_gain(by_gain @ self.estimate.T)
        gaussian = {field.name: getattr(point, field.name) for field in fields(point)}
        return TruePoint(**gaussian, true_risk=risk.clip(floors, 1 - floors), d_true_risk=slopes)

    def partial_starts(self, first: Point, penalised: Array) -> list[Array]:
        return self.inner.partial_starts(first, penalised)


class TrueSearch:
    """Designs for a `lam` or, without one, for the risks to aim at."""

    def __init__(self, problem: Problem, lam: Array | None, affine: bool, exploration: Array) -> None:
        self.problem, self.lam, self.affine, self.exploration = problem, lam, affine, exploration
        self.family, self.tolerances = family(problem, affine, exploration), TOLERANCE * problem.deltas
        if lam is not None:
            self.tolerances = np.minimum(self.tolerances, COST_TOLERANCE * self.family.cost_scale / (lam + 1e-100))
        self.tolerances = np.maximum(self.tolerances, LEAST_TOLERANCE)

    def design(self, aim: Array) -> PrimalDualPoint:
        """The best that is found or, if nothing keeps the risks to `aim` at, the one that comes closest."""
        gaussian = searched(self.family, self.lam, aim)
        if characteristic(self.problem.noise) is None:  # only the score, which simulates, knows a user's own law
            return gaussian
        start = gaussian.point
        if self.lam is None and (start.risk > aim * (1 + TOLERANCE)).any():  # the closest may be all but unstable
            start = self.family.at(self.family.starts[0])
        steps = int(np.clip(LONGER * start.loop.settling_time(SETTLED), MIN_STEPS, MAX_STEPS))
        found = self._best_of(self.family, aim, steps, start.coordinates)
        may_be_stuck = found.lam.any() if self.lam is not None else not self._keeps(found.point, aim)
        if self.affine and may_be_stuck and (far := self._far_offset(aim, steps)) is not None:
            found = min(
                found, self._best_of(self.family, aim, steps, far, True), key=lambda d: self._rank(d.point, aim)
            )
        loop, is_kept = found.point.loop, self._keeps(found.point, aim)
        is_riccati = isinstance(self.family, RiccatiParametrization)
        if is_riccati and is_kept and not (found.lam.any() or found.point.coordinates.any()):
            return found  # LQR is the cheapest under any noise
        if loop.K.size > MAX_COORDINATES or (self.affine and loop.plant.integrators):
            return found
        designs, plant = [found], loop.plant
        starts = [(loop.K, loop.shift)] if is_riccati else []
        if not is_kept:  # under a law with several humps, a gain far from this family may keep what none near it does
            starts += [(share * plant.lqr_gain, 0 * loop.shift) for share in FAR_STARTS]
        for K, shift in starts:
            if is_stable(plant.A - plant.B @ K):
                every = GainParametrization(plant, self.exploration, [K], np.eye(plant.n), self.affine, shift)
                designs.append(self._best_of(every, aim, steps, every.starts[0]))
                if self._keeps(designs[-1].point, aim):
                    break
        return min(designs, key=lambda design: self._rank(design.point, aim))

    def _keeps(self, point: Point, aim: Array) -> bool:
        return self.lam is not None or bool((point.risk <= aim).all())

    def _far_offset(self, aim: Array, steps: int) -> Array | None:
        """Coordinates that just keep the aim, or suit the lam. A risk is flat until an offset clears rare gusts."""
        controllers, count = TrueRisks(self.family, self.problem, self.exploration, self.tolerances, steps), len(aim)
        lqr = controllers.at(self.family.starts[0])
        is_urgent = lqr.risk > aim if self.lam is None else self.lam > 0
        strict = np.where(is_urgent, STRICTER * np.minimum(aim, lqr.loop.risk).clip(1e-100), aim)
        towards = searched(self.family, None, strict).point.coordinates

        def moved(log_share: float) -> Array:
            return np.r_[np.zeros(count), 2**log_share * towards[count:]]

        if self.lam is not None:
            best = lqr
            for share in np.arange(FAR_OFFSETS.start, FAR_OFFSETS.stop, 0.5):
                best = min(best, point := controllers.at(moved(share)), key=lambda each: self._rank(each, aim))
                if point.loop.cost >= self._rank(best, aim)[1]:
                    break
            return best.coordinates
        keeps = (share for share in FAR_OFFSETS if self._keeps(controllers.at(moved(share)), aim))
        if (inside := next(keeps, None)) is None:
            return None
        low, high = float(inside - FAR_OFFSETS.step), float(inside)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if self._keeps(controllers.at(moved(middle)), aim) else (middle, high)
        return moved(high)

    def _best_of(
        self, controllers: Parametrization, aim: Array, steps: int, guess: Array, is_far: bool = False
    ) -> PrimalDualPoint:
        search = SQP(TrueRisks(controllers, self.problem, self.exploration, self.tolerances, steps))
        if len(controllers.starts) > 1 and (is_far or isinstance(controllers, GainParametrization)):
            search.parametrization.starts = [controllers.starts[0], guess]  # each start takes many integrals
        if self.lam is not None:
            points = search.penalised(self.lam), search.parametrization.at(guess)
            return PrimalDualPoint(min(points, key=lambda point: self._rank(point, aim)), self.lam)
        is_slack = (first := search.at(controllers.starts[0])) is not None and (first.risk <= aim).all()
        return PrimalDualPoint(*search.constrained(aim, None if is_slack else guess))

    def _rank(self, point: Point, aim: Array) -> tuple[float, float]:
        if self.lam is not None:  # a risk at the floor counts as none, or a huge lam would hide the cost
            return 0.0, point.loop.cost + float(self.lam @ (point.risk - self.tolerances))
        return max(float(np.max(point.risk / aim)), 1 + 1e-9), point.loop.cost
