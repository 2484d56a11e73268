"""Tune a design on the simulator itself, where its model cannot be trusted.

The model gives a few directions, with their slopes and curvatures as first guesses. Runs on shared noise then correct
those, and Newton steps follow them. Risks are counted in deviations of a normal, in which they are nearly linear.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from cclqr_gym.core.linalg import reduced_whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.rewards import unpenalised, violations

from .design import Design, design
from .estimate import Estimate

UNIT = 0.01  # of the cost: a unit step in any direction adds that much, at the optimum
PROBE, MODEL_PROBE = 2.0, 0.1  # the steps of the differences: on the simulator, and on the model
MAX_DIRECTIONS = 8  # a gain with more entries is tuned only along the directions that matter most
BLOCKS = 32  # of a run, whose scatter gives its errors
FIRST_RADIUS, MAX_RADIUS, SHRINK, GROWTH = 4.0, 8.0, 3.0, 2.0
SURE = 2.0  # standard errors, by which a step must harm to be taken back
SURPRISING = 3.0  # standard errors, beyond which a level is taken to have been wrong
FADING = 0.7  # of the weight of earlier runs in the variance of a level, since the controller has moved
SLOPE_ERROR = 0.3  # the share by which a slope may be off, where a step relies on it
WILD = 100.0  # units: a probe that costs this much more has left the range in which slopes mean anything
RESCALING = 0.25, 4.0  # one measurement changes a curvature by no more
MAX_PRICE = 1e3  # in units, for a deviation of risk: beyond this, delta is out of reach
MIN_RISK = 1e-6


@dataclass(frozen=True)
class Run:
    """The mean cost and each risk, in blocks of a run. With a lam, the penalty is part of the cost."""

    blocks: Array  # (1 + constraints) × blocks
    steps: int
    has_failed: bool
    rollout: Rollout

    @classmethod
    def of(cls, sampler: Sampler, actor: Actor, delta: Array | None, steps: int, burn_in: int, seed: Any) -> "Run":
        """`steps` of each copy from a fresh start, of which the first `burn_in` of each episode do not count."""
        sampler.restart(seed)
        return cls.in_rollout(sampler.run(actor, steps)[0], delta, burn_in)

    @classmethod
    def in_rollout(cls, rollout: Rollout, delta: Array | None, burn_in: int) -> "Run":
        ages = rollout.ages(0)[:-1]
        kept = np.broadcast_to(ages >= min(burn_in, ages.max() // 2), rollout.rewards.shape).T
        values = [-rollout.rewards] if delta is None else [-unpenalised(rollout), *violations(rollout, len(delta))]
        series = np.array([each.T[kept] for each in values])
        parts = np.array_split(series, min(BLOCKS, series.shape[1]), axis=1)
        has_failed = bool(rollout.diverged.any() or rollout.terminated.any())
        return cls(np.column_stack([part.mean(axis=1) for part in parts]), series.shape[1], has_failed, rollout)

    @property
    def most_cost(self) -> float:
        """A cost that the true one is unlikely to exceed."""
        mean, variance = _mean_and_variance(self.blocks[0])
        return float(mean + SURE * np.sqrt(variance))

    def scaled(self, unit: float) -> Array:
        """The blocks with costs in units, and risks in deviations as far as their scatter is concerned."""
        risk = self.blocks[1:].mean(axis=1, keepdims=True)
        z = scipy.special.ndtri((risk * self.steps + 0.5) / (self.steps + 1))
        return np.vstack([self.blocks[:1] / unit, z + (self.blocks[1:] - risk) / density(z)])

    def blur(self) -> Array:
        """The variance that a single violation more or less adds, which few of them do not show in their scatter."""
        return np.r_[0.0, 1 / (self.steps * density(self.scaled(1.0)[1:].mean(axis=1))) ** 2]


def density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _mean_and_variance(blocks: Array) -> tuple[Array, Array]:
    count = blocks.shape[-1]
    return blocks.mean(axis=-1), blocks.var(axis=-1) / max(count - 1, 1)


@dataclass(frozen=True)
class Tuning:
    """The cost at `weights` + θ·`directions` is `slopes`[0]·θ + θ·θ in `unit`s, and the other rows are the risks'.

    `levels` are the risks at the weights. `doubts` and `level_doubts` are variances. `step_variance` is that of a
    measured level, times its steps. `before` is where the last step came from, until a run has shown it to be good.
    """

    weights: Array
    directions: Array
    slopes: Array
    doubts: Array
    levels: Array
    level_doubts: Array
    step_variance: Array
    prices: Array
    unit: float
    is_complete: bool  # the directions span every controller of the kind
    radius: float = FIRST_RADIUS
    before: Array | None = None
    steps: int = 0
    level_steps: float = 0.0
    has_probed: bool = False

    @classmethod
    def of(cls, estimate: Estimate, found: Design, count: int) -> "Tuning":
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
        slopes, unknown = slopes / (2 * MODEL_PROBE), np.full(count, np.inf)
        levels = model(found.weights)[1:]
        known = levels, unknown, np.ones(count), found.lam[:count] * density(levels) / unit
        return cls(found.weights, directions, slopes, 0 * slopes, *known, unit, is_complete)

    def turned(self, rng: np.random.Generator) -> "Tuning":
        """With other directions in the same space. Curvatures along ever new ones add up to the whole Hessian."""
        turn = np.linalg.qr(rng.standard_normal((len(self.directions),) * 2))[0]
        turned = {"slopes": self.slopes @ turn.T, "doubts": self.doubts @ turn.T**2}
        return replace(self, **turned, directions=np.tensordot(turn, self.directions, 1))

    def in_units_of(self, cost: float) -> "Tuning":
        """With the unit for a cost that has fallen since the first design."""
        if not 0 < (ratio := UNIT * cost / self.unit) < 1:
            return self
        by_row = np.r_[ratio**-0.5, np.full(len(self.prices), ratio**0.5)][:, None]
        scaled = {"slopes": self.slopes * by_row, "doubts": self.doubts * by_row**2, "prices": self.prices / ratio}
        return replace(self, **scaled, directions=self.directions * ratio**0.5, unit=UNIT * cost)

    def probes(self) -> list[Array]:
        """The weights on either side, in each direction."""
        return [self.weights + sign * PROBE * direction for direction in self.directions for sign in (1, -1)]

    def is_worse(self, run: Run, other: Run, aim: Array) -> bool:
        """Whether a run is surely worse than another on the same noise, with a price on any risk above its aim."""
        if run.has_failed or other.has_failed:
            return not other.has_failed
        if run.blocks.shape != other.blocks.shape:
            return False
        merits = []
        for blocks in (run.scaled(self.unit), other.scaled(self.unit)):
            prices = np.where(blocks[1:].mean(axis=1) > aim, 2 * self.prices + 1 / UNIT / 10, self.prices / 2)
            merits.append(blocks[0] + prices @ (blocks[1:] - aim[:, None]))
        mean, variance = _mean_and_variance(merits[0] - merits[1])
        return bool(mean > SURE * np.sqrt(variance))

    def moved_to(self, weights: Array) -> "Tuning":
        """At other weights, whose risks have yet to be measured."""
        return replace(self, weights=weights, level_doubts=self.level_doubts + np.inf, before=None)

    def taken_back(self) -> "Tuning":
        assert self.before is not None
        step = self._coordinates(self.weights - self.before)
        radius = max(float(np.linalg.norm(step)), 1.0) / SHRINK
        return replace(self._moved(-step), before=None, radius=radius).moved_to(self.before)

    def with_level(self, run: Run) -> "Tuning":
        """After a run at the weights."""
        level, variance = (each[1:] for each in _mean_and_variance(run.scaled(self.unit)))
        weight = run.steps / (run.steps + self.level_steps)
        pooled = self.step_variance + weight * ((variance + run.blur()[1:]) * run.steps - self.step_variance)
        variance, surprise = pooled / run.steps, level - self.levels
        doubts = np.maximum(self.level_doubts, surprise**2 - SURPRISING**2 * variance)
        gain = 1 / (1 + variance / doubts)
        found = {"levels": self.levels + gain * surprise, "level_doubts": gain * variance}
        return replace(self, **found, step_variance=pooled, level_steps=(self.level_steps + run.steps) * FADING)

    def with_slopes(self, centre: Run, sides: list[Run]) -> "Tuning":
        """After runs at the weights and at the `probes`. The slopes give way as far as those show them to be wrong."""
        (slopes, doubts), middle = (self.slopes.copy(), self.doubts.copy()), centre.scaled(self.unit)
        measured, noise, scale = slopes.copy(), np.full(slopes.shape, np.inf), np.ones(len(self.directions))
        for j, (up, down) in enumerate(zip(sides[::2], sides[1::2], strict=True)):
            high, low = up.scaled(self.unit), down.scaled(self.unit)
            is_wild = up.has_failed or down.has_failed or max(high[0].mean(), low[0].mean()) > middle[0].mean() + WILD
            if is_wild or not high.shape == low.shape == middle.shape:
                scale[j] = 1 / GROWTH
                continue
            measured[:, j], noise[:, j] = _mean_and_variance((high - low) / (2 * PROBE))
            noise[:, j] += (up.blur() + down.blur()) / (2 * PROBE) ** 2
            bend, doubt = _mean_and_variance(np.r_[1, self.prices] @ (high + low - 2 * middle) / (2 * PROBE**2))
            scale[j] = np.clip(1 + (bend - 1) / (1 + SURE**2 * doubt), *RESCALING) ** -0.5
        if (is_seen := np.isfinite(noise[0])).any():
            unexplained = ((measured - slopes) ** 2 - noise - doubts)[:, is_seen]
            doubts += unexplained.mean(axis=1, keepdims=True).clip(0)
        gain = doubts / (doubts + noise + 1e-300)
        slopes, doubts = (slopes + gain * (measured - slopes)) * scale, (1 - gain) * doubts * scale**2
        directions = self.directions * scale[:, None, None]
        return replace(self, slopes=slopes, doubts=doubts, directions=directions, has_probed=True)

    def stepped(self, aim: Array, is_trim: bool) -> "Tuning":
        """A Newton step to the least cost within the `aim`. A trim only moves the prices, and so only the risks."""
        of_risks = self.slopes[1:]
        of_cost = -self.prices @ of_risks if is_trim else self.slopes[0]
        prices = self.prices
        if len(prices):
            half = scipy.linalg.cholesky(of_risks @ of_risks.T / 2 + np.eye(len(prices)) / MAX_PRICE**2)
            excess = self.levels - aim - of_risks @ of_cost / 2
            prices = scipy.optimize.nnls(half, np.linalg.solve(half.T, excess))[0].clip(0, MAX_PRICE)
        step = -(of_cost + prices @ of_risks) / 2
        share = min(1.0, self.radius / (float(np.linalg.norm(step)) + 1e-300))
        radius = min(self.radius * (GROWTH if share < 1 else 1), MAX_RADIUS)
        prices = self.prices + share * (prices - self.prices)
        return replace(self._moved(share * step), prices=prices, radius=radius, before=self.weights)

    @property
    def has_leapt(self) -> bool:
        """Whether the last step went beyond where the slopes were measured."""
        return self.before is not None and bool(np.linalg.norm(self._coordinates(self.weights - self.before)) > PROBE)

    @property
    def saving(self) -> float:
        """The share of the cost that may be left to save. It is unknown beyond the directions."""
        if not (self.is_complete and self.has_probed):
            return np.inf
        weights = np.r_[1, self.prices]
        return UNIT * float(np.sum((weights @ self.slopes) ** 2 + weights**2 @ self.doubts)) / 4

    def _moved(self, step: Array) -> "Tuning":
        change, slopes = self.slopes[1:] @ step, self.slopes.copy()
        slopes[0] += 2 * step
        return replace(
            self,
            weights=self.weights + np.tensordot(step, self.directions, 1),
            slopes=slopes,
            doubts=self.doubts + SLOPE_ERROR**2 * (step @ step) * np.mean(self.slopes**2 + 1e-4, axis=1, keepdims=True),
            levels=self.levels + change,
            level_doubts=self.level_doubts + (SLOPE_ERROR * change) ** 2 + self.doubts[1:] @ step**2,
        )

    def _coordinates(self, change: Array) -> Array:
        """Along the directions. Each weight is scaled first, since they are in the user's units."""
        scale = np.abs(self.directions).max(axis=0).ravel() + 1e-300
        return np.linalg.lstsq((self.directions.reshape(-1, change.size) / scale).T, change.ravel() / scale)[0]


def _directions(estimate: Estimate, found: Design, unit: float) -> tuple[Array, bool]:
    """Changes of the weights that each cost a unit on the model, and whether they span them all."""
    loop, r, plant = found.loop, estimate.size, estimate.problem.plant
    m, H = plant.m, loop.curvature_and_error(plant.Q, plant.R, plant.N)[0]
    if is_complete := m * r <= MAX_DIRECTIONS:
        gains = np.eye(m * r).reshape(-1, m, r)
    else:  # each input's gain; a dearer input; and a narrower spread of each signal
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
