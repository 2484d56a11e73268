"""Make delta a promise about the delivered controller: trim it to just inside the limit, then test it afresh."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.intervals import risk_interval
from cclqr_gym.validation import Array

from .batch import Batch, estimate
from .multiplier import penalised, unpenalised, violations
from .quadratic_critic import QuadraticCritic
from .sampling import Actor, Sampler

CONFIDENCE = 0.95
# The controller aims this many standard errors inside delta, so that the test then passes almost always.
MARGIN = 5.5
# Simulation goes on, within its budget, until that margin costs no more than this share of the cost.
MARGIN_COST = 0.001
CHUNK = 65536
REPLICAS = 32


@dataclass(frozen=True)
class Verdict:
    """The test of a controller on fresh simulation, without exploration.

    With 95 % confidence every true risk is below its `upper_bound`. `met` says that every bound is within delta.
    """

    met: bool
    delta: Array
    risk: Array
    upper_bound: Array
    steps: int


@dataclass(frozen=True)
class _Measurement:
    cost: float
    shares: Array  # of violations: constraints × replicas
    length: int
    diverged: bool

    @property
    def risk(self) -> Array:
        return self.shares.mean(axis=1)

    @property
    def steps(self) -> int:
        return self.shares.shape[1] * self.length

    def error(self, steps: float) -> Array:
        """The standard error that a measurement of `steps` steps would have."""
        return self.shares.std(axis=1, ddof=1) * math.sqrt(self.length / steps)


def calibrate(
    sampler: Sampler, actor: Actor, lam: Array, delta: Array, affine: bool, budget: int
) -> tuple[Actor, Verdict]:
    """The trimmed actor and its verdict. No measurement takes more than about `budget` steps."""
    budget = max(budget, 20_000)
    slopes = _Slopes(sampler, actor, lam, affine, min(budget / 4, 2e6))
    burn_in = min(math.ceil(10 * slopes.memory), max(budget // sampler.copies, 50))
    found = _measure(sampler, actor, len(delta), min(budget, 1e6), burn_in)
    price = MARGIN * lam @ found.error(1) / (MARGIN_COST * abs(found.cost) + 1e-300)
    # Even a free margin stays a small part of delta.
    steps: Any = min(budget, max(price**2, ((MARGIN * found.error(1) / (0.05 * delta)) ** 2).max(), 1e6))
    for size in (steps / 8, steps / 4, steps, steps):
        if found.diverged:
            break
        change, lam = slopes.correction(found.risk - np.maximum(delta - MARGIN * found.error(steps), delta / 2), lam)
        actor = actor.moved(change)
        found = _measure(sampler, actor, len(delta), size, burn_in)
    tail = (1 - CONFIDENCE) / len(found.risk)
    bound = np.array([risk_interval(share, found.length, 2 * slopes.memory, tail)[1] for share in found.shares])
    # A loop slower than the burn-in has not shown its long-run risk, so nothing is claimed for it.
    if found.diverged or burn_in < 4 * slopes.memory:
        bound = np.ones_like(bound)
    return actor, Verdict(bool((bound <= delta).all()), delta + 0 * bound, found.risk, bound, found.steps)


def _measure(sampler: Sampler, actor: Actor, count: int, steps: float, burn_in: int) -> _Measurement:
    """Simulate from a fresh start. With few copies, stretches of time stand in for independent replicas."""
    actor, chunk = actor.quiet(), max(1, CHUNK // sampler.copies)
    sampler.reset()
    blocks = math.ceil(REPLICAS / sampler.copies)
    length = math.ceil(steps / (blocks * sampler.copies))

    def totals(duration: int) -> Array:
        total: Array = np.zeros(1)
        for first in range(0, duration, chunk):
            rollout = sampler.run(actor, min(chunk, duration - first))[0]
            sums = rollout.diverged.sum(axis=0), unpenalised(rollout).sum(axis=0)
            total = total + np.vstack([*sums, violations(rollout, count).sum(axis=1)])
        return total

    early = totals(burn_in)[0].any()
    means = np.hstack([totals(length) for _ in range(blocks)]) / length
    return _Measurement(-float(means[1].mean()), means[2:], length, bool(early or means[0].any()))


def is_stationary(sampler: Sampler, actor: Actor, lam: Array | None, affine: bool, tolerance: float) -> bool:
    """Whether fresh samples show that less than `tolerance` of the reward's deviation is still to be gained."""
    critic, found = QuadraticCritic(), []
    for _ in range(16):
        rollout, xi = sampler.collect(actor, CHUNK)
        if rollout.diverged.any():
            return False
        batch = Batch(rollout, xi, sampler.briefing.target, affine)
        rewards = rollout.rewards if lam is None else penalised(rollout, lam)
        found.append(estimate(batch, critic.fit(batch, rewards, 1.0, critic.eta)))
    gradient = np.mean([each.gradient for each in found[1:]], axis=0)
    curvature = np.mean([np.diag(each.curvature) for each in found[1:]])
    return bool(np.sum(gradient**2) <= 4 * curvature * tolerance * rewards.std())


class _Slopes:
    """Each risk's natural gradient at an actor, and the curvature of the penalised reward.

    At the optimum every small move trades cost for risk at the same rate, so rough slopes are enough.
    """

    def __init__(self, sampler: Sampler, actor: Actor, lam: Array, affine: bool, steps: float) -> None:
        assert actor.exploration is not None
        critic, gradients, curvatures, memories = QuadraticCritic(), [], [], []
        size = min(CHUNK, max(steps / 4, critic.least_batch))
        sampler.reset()
        sampler.collect(actor, size)
        for _ in range(2 * math.ceil(steps / size / 2)):
            batch = Batch(*sampler.collect(actor, size), sampler.briefing.target, affine)
            rewards = [penalised(batch.rollout, lam), *-violations(batch.rollout, len(lam))]
            found = [estimate(batch, critic.fit(batch, reward, 1.0, critic.eta)) for reward in rewards]
            gradients.append([each.gradient for each in found[1:]])
            curvatures.append(max(np.trace(found[0].curvature) / len(actor.weights), found[0].error, 1e-300))
            memories.append(batch.memory)
        self.memory, self.curvature = float(np.median(memories)), float(np.mean(curvatures))
        self.gradients = np.mean(gradients, axis=0)
        self.exploration, self.to_weights = actor.exploration, batch.to_weights
        # Sampling noise inflates a gradient's square, so it is taken out.
        self.products = np.einsum("iab,jab->ij", self.gradients, self.gradients)
        noise = np.var(gradients, axis=0, ddof=1).sum(axis=(1, 2)) / len(gradients)
        self.products -= np.diag(np.minimum(noise, 0.5 * np.diag(self.products)))

    def correction(self, excess: Array, lam: Array) -> tuple[Array, Array]:
        """The cheapest change of weights that removes each excess risk, and the multipliers after it."""
        response = self.products / (2 * self.curvature)  # how far each risk falls as each multiplier rises
        values, vectors = np.linalg.eigh(response)
        if values[-1] <= 0:
            return np.zeros((len(self.exploration), len(self.to_weights))), lam
        root = np.sqrt(np.maximum(values, 1e-3 * values[-1]))[:, None] * vectors.T
        wanted = scipy.optimize.nnls(root, root @ lam + np.linalg.solve(root.T, excess))[0]
        step = np.tensordot(wanted - lam, self.gradients, 1) / (2 * self.curvature)
        share = min(1.0, 0.3 / np.sqrt(self.memory) / (np.linalg.norm(step) + 1e-300))
        return share * self.exploration @ step @ self.to_weights, lam + share * (wanted - lam)
