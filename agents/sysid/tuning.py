"""Tune a design on the simulator itself, where its model cannot be trusted.

The model gives a few directions, with their slopes and curvatures as first guesses. Runs on shared noise then correct
those, and Newton steps follow them. Risks are counted in deviations of a normal, in which they are nearly linear.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import scipy

from cclqr_gym.agents.common.serialization import HAD_MORE_FIELDS
from cclqr_gym.certification.estimate import Estimate
from cclqr_gym.certification.frontier import LocalFrontier, Point
from cclqr_gym.certification.intervals import standard_error
from cclqr_gym.core.linalg import is_stable, reduced_whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor

from .design import ModelOptimum, design
from .model import IdentifiedModel

UNIT = 0.01  # of the cost: a unit step in any direction adds that much, at the optimum
PROBE, MODEL_PROBE = 2.0, 0.1  # the steps of the differences: on the simulator, and on the model
MAX_DIRECTIONS = 8  # a gain with more entries is tuned only along the directions that matter most
FIRST_RADIUS, MAX_RADIUS, SHRINK, GROWTH = 4.0, 8.0, 3.0, 2.0
SURE = 2.0  # standard errors, by which a step must harm to be taken back
SLOPE_ERROR = 0.3  # the share by which a slope may be off, where a step relies on it
MAX_MULTIPLIER = 1e3  # in units, for a deviation of risk: beyond this, delta is out of reach
MIN_RISK = 1e-6


def density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Tuning:
    """The cost at `weights` + θ·`directions` is `slopes`[0]·θ + θ·θ in `unit`s, and the other rows are the risks'.

    `levels` are the risks at the weights, and `variances` those of the slopes. `before` is where the last step came
    from, until a run has shown it to be good. Under a gain W, the `model` (A, B, C) has the loop A + BWC.
    """

    __pydantic_config__: ClassVar[Any] = HAD_MORE_FIELDS

    weights: Array
    directions: Array
    slopes: Array
    variances: Array = field(metadata={"alias": "doubts"})
    levels: Array
    multipliers: Array = field(metadata={"alias": "prices"})
    unit: float
    is_complete: bool  # the directions span every controller of the kind
    model: tuple[Array, ...] = ()
    radius: float = FIRST_RADIUS
    before: Array | None = None
    steps: int = 0
    has_probed: bool = False

    @classmethod
    def of(cls, estimate: IdentifiedModel, found: ModelOptimum, count: int) -> "Tuning":
        """About a design, for `count` constraints."""
        unit = UNIT * estimate.cost(found.loop) or 1.0
        directions, is_complete = _directions(estimate, found, unit)

        def model(weights: Array) -> Array:
            if (loop := estimate.loop(weights)) is None:
                return np.zeros(1 + count)
            z = scipy.special.ndtri(loop.risk.clip(MIN_RISK, 1 - MIN_RISK))
            return np.r_[(loop.cost + (0 if count else found.lam @ loop.risk)) / unit, z[:count]]

        moves = MODEL_PROBE * directions
        slopes = np.transpose([model(found.weights + move) - model(found.weights - move) for move in moves])
        slopes, levels = slopes / (2 * MODEL_PROBE), model(found.weights)[1:]
        multipliers, (r, n) = found.lam[:count] * density(levels) / unit, estimate.white.shape
        matrices = estimate.problem.A[:r, :r], estimate.problem.B[:r], estimate._lift[:n, :r]
        return cls(found.weights, directions, slopes, 0 * slopes, levels, multipliers, unit, is_complete, matrices)

    def is_stable(self, weights: Array) -> bool:
        """On the model, whose inputs have no limits. A run's limits can hide that a loop is not."""
        return not self.model or is_stable(self.model[0] + self.model[1] @ weights[:, :-1] @ self.model[2])

    def frontier(self, actor: Actor, delta: Array) -> LocalFrontier:
        """At an actor near the weights. A risk's slopes are those that it has at its delta."""
        by_level = density(scipy.special.ndtri(delta))
        steps = -by_level[:, None] * self.slopes[1:] / (2 * self.unit)  # for a unit of each multiplier
        return LocalFrontier(
            Point(actor.deterministic(), self.multipliers * self.unit / by_level),
            directions=np.tensordot(steps, self.directions, 1),
            response=2 * self.unit * steps @ steps.T,
            metric=steps @ steps.T / PROBE**2,
            is_stable=self.is_stable,
        )

    def turned(self, rng: np.random.Generator) -> "Tuning":
        """With other directions in the same space. Curvatures along ever new ones add up to the whole Hessian."""
        turn = np.linalg.qr(rng.standard_normal((len(self.directions),) * 2))[0]
        turned = {"slopes": self.slopes @ turn.T, "variances": self.variances @ turn.T**2}
        return replace(self, **turned, directions=np.tensordot(turn, self.directions, 1))

    def in_units_of(self, cost: float) -> "Tuning":
        """With the unit for a cost that has fallen since the first design."""
        if not 0 < (ratio := UNIT * cost / self.unit) < 1:
            return self
        by_row = np.r_[ratio**-0.5, np.full(len(self.multipliers), ratio**0.5)][:, None]
        scaled = {
            "slopes": self.slopes * by_row,
            "variances": self.variances * by_row**2,
            "multipliers": self.multipliers / ratio,
        }
        return replace(self, **scaled, directions=self.directions * ratio**0.5, unit=UNIT * cost)

    def probes(self) -> list[Array]:
        """The weights on either side, in each direction."""
        return [self.weights + sign * PROBE * direction for direction in self.directions for sign in (1, -1)]

    def is_worse(self, run: Estimate, other: Estimate, aim: Array) -> bool:
        """Whether a run is surely worse than another on the same noise, with a penalty on any risk above its aim."""
        if run.has_failed or other.has_failed:
            return not other.has_failed
        if run.means.shape != other.means.shape:
            return False
        merits = []
        for blocks in (self._scaled(run), self._scaled(other)):
            is_over = blocks[1:].mean(axis=1) > aim
            penalties = np.where(is_over, 2 * self.multipliers + 1 / UNIT / 10, self.multipliers / 2)
            merits.append(blocks[0] + penalties @ (blocks[1:] - aim[:, None]))
        return bool(np.mean(merits[0] - merits[1]) > SURE * standard_error(merits[0] - merits[1]))

    def taken_back(self) -> "Tuning":
        assert self.before is not None
        step = self._coordinates(self.weights - self.before)
        radius = max(float(np.linalg.norm(step)), 1.0) / SHRINK
        return replace(self._moved(-step), weights=self.before, before=None, radius=radius)

    def with_levels(self, run: Estimate) -> "Tuning":
        """After a run at the weights, which has shown them to be good."""
        return replace(self, levels=self._scaled(run)[1:].mean(axis=1), before=None)

    def with_slopes(self, centre: Estimate, sides: list[Estimate]) -> "Tuning":
        """After runs at the weights and at the `probes`. The slopes give way as far as those show them to be wrong."""
        (slopes, variances), middle = (self.slopes.copy(), self.variances.copy()), self._scaled(centre)
        measured, noise, scale = slopes.copy(), np.full(slopes.shape, np.inf), np.ones(len(self.directions))
        for j, (up, down) in enumerate(zip(sides[::2], sides[1::2], strict=True)):
            high, low = self._scaled(up), self._scaled(down)
            # A probe that doubles the cost has left the range in which slopes mean anything.
            is_wild = (
                up.has_failed or down.has_failed or max(high[0].mean(), low[0].mean()) > middle[0].mean() + 1 / UNIT
            )
            if is_wild or not high.shape == low.shape == middle.shape:
                scale[j] = 1 / GROWTH
                continue
            differences = (high - low) / (2 * PROBE)
            measured[:, j], noise[:, j] = differences.mean(axis=1), standard_error(differences) ** 2
            noise[:, j] += (self._blur(up) + self._blur(down)) / (2 * PROBE) ** 2
            bends = np.r_[1, self.multipliers] @ (high + low - 2 * middle) / (2 * PROBE**2)
            bend = 1 + (bends.mean() - 1) / (1 + (SURE * standard_error(bends)) ** 2)
            scale[j] = np.clip(bend, GROWTH**-2, GROWTH**2) ** -0.5
        if (is_seen := np.isfinite(noise[0])).any():
            unexplained = ((measured - slopes) ** 2 - noise - variances)[:, is_seen]
            variances += unexplained.mean(axis=1, keepdims=True).clip(0)
        gain = variances / (variances + noise + 1e-300)
        slopes, variances = (slopes + gain * (measured - slopes)) * scale, (1 - gain) * variances * scale**2
        directions = self.directions * scale[:, None, None]
        return replace(self, slopes=slopes, variances=variances, directions=directions, has_probed=True)

    def stepped(self, aim: Array) -> "Tuning":
        """A Newton step to the least cost within the `aim`, as far as the radius and the model's stability allow."""
        of_cost, of_risks, wanted = self.slopes[0], self.slopes[1:], self.multipliers
        if len(wanted):
            root = scipy.linalg.cholesky(of_risks @ of_risks.T / 2 + np.eye(len(wanted)) / MAX_MULTIPLIER**2)
            excess = self.levels - aim - of_risks @ of_cost / 2
            wanted = scipy.optimize.nnls(root, np.linalg.solve(root.T, excess))[0].clip(0, MAX_MULTIPLIER)
        step = -(of_cost + wanted @ of_risks) / 2
        longest = min(1.0, self.radius / (float(np.linalg.norm(step)) + 1e-300))
        shares = (longest, longest / SHRINK, longest / SHRINK**2)
        share = next((each for each in shares if self.is_stable(self._moved(each * step).weights)), 0.0)
        radius = min(self.radius * (GROWTH if longest < 1 else 1), MAX_RADIUS)
        multipliers = self.multipliers + share * (wanted - self.multipliers)
        return replace(self._moved(share * step), multipliers=multipliers, radius=radius, before=self.weights)

    @property
    def improvement(self) -> float:
        """The share of the cost that may be left to save. It is unknown beyond the directions."""
        if not (self.is_complete and self.has_probed):
            return np.inf
        weights = np.r_[1, self.multipliers]
        return UNIT * float(np.sum((weights @ self.slopes) ** 2 + weights**2 @ self.variances)) / 4

    def _moved(self, step: Array) -> "Tuning":
        slopes, typical = self.slopes.copy(), np.mean(self.slopes**2 + 1e-4, axis=1, keepdims=True)
        slopes[0] += 2 * step
        return replace(
            self,
            weights=self.weights + np.tensordot(step, self.directions, 1),
            slopes=slopes,
            variances=self.variances + SLOPE_ERROR**2 * (step @ step) * typical,
            levels=self.levels + self.slopes[1:] @ step,
        )

    def _scaled(self, run: Estimate) -> Array:
        """Its replicas with costs in units, and risks in deviations as far as their scatter is concerned."""
        risk = (shares := run.shares[: len(self.levels)]).mean(axis=1, keepdims=True)
        z = scipy.special.ndtri((risk * run.steps + 0.5) / (run.steps + 1))
        return np.vstack([run.costs / self.unit, z + (shares - risk) / density(z)])

    def _blur(self, run: Estimate) -> Array:
        """The variance that a single violation more or less adds, which few of them do not show in their scatter."""
        return np.r_[0.0, 1 / (run.steps * density(self._scaled(run)[1:].mean(axis=1))) ** 2]

    def _coordinates(self, change: Array) -> Array:
        """Along the directions. Each weight is scaled first, since they are in the user's units."""
        scale = np.abs(self.directions).max(axis=0).ravel() + 1e-300
        return np.linalg.lstsq((self.directions.reshape(-1, change.size) / scale).T, change.ravel() / scale)[0]


def _directions(estimate: IdentifiedModel, found: ModelOptimum, unit: float) -> tuple[Array, bool]:
    """Changes of the weights that each cost a unit on the model, and whether they span them all."""
    loop, r, plant = found.loop, estimate.size, estimate.problem.plant
    m, H = plant.m, loop.curvature_and_error(plant.Q, plant.R, plant.N)[0]
    if is_complete := m * r <= MAX_DIRECTIONS:
        gains = np.eye(m * r).reshape(-1, m, r)
    else:  # each input's gain; a dearer input; and a smaller variance of each signal
        weights = [(0 * plant.Q, plant.R, 0 * plant.N), *(loop.weights(0.0, one) for one in np.eye(len(found.lam)))]
        others = [np.linalg.solve(H, loop.curvature_and_error(*each)[1]) for each in weights]
        others.append(estimate.loop(design(estimate, lam=0 * found.lam).weights).K - loop.K)  # type: ignore[union-attr]
        gains = np.array([*(np.outer(one, one) @ loop.K for one in np.eye(m)), *others])[:, :, :r]
    products = np.einsum("iab,jab->ij", H @ gains @ loop.S[:r, :r], gains)
    gains = np.tensordot(reduced_whitener(products / unit, 1e-3 * (not is_complete)), gains, 1)
    moves = loop.steady_by_shift()
    shifts = reduced_whitener(moves.T @ plant.mean_weight @ moves / unit)[: m * estimate.goal.affine]
    none = estimate.weights(0 * loop.K, np.zeros(m))
    # A change of the gain leaves an affine controller's mean where it is.
    changes = [estimate.weights(gain, gain @ loop.x[:r] * estimate.goal.affine) for gain in gains]
    return np.array(changes + [estimate.weights(0 * loop.K, shift) for shift in shifts]) - none, is_complete
