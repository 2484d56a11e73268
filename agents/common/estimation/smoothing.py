"""A quadratic in the place of the indicators, so that exploration can be as wide as the gradient needs.

Under indicators, exploration changes the risk that is learned about, and so has to stay small beside the noise. On a
slow plant the gradient then drowns. A quadratic penalty has the same best gain under any exploration. This one has
the slopes that the risks have in the loop without exploration, so its best gain is the one that is wanted.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.prior import PriorKnowledge

from .limits import Limit, NotLinear, learned_limit

SAMPLES = 32768  # of a rollout, which give the slopes to a few per cent
BANDWIDTH = 0.1  # of the kernel that gives a signal's density at a limit, in its deviations; the bias is under 1 %
MAX_NARROWING = 3.0  # a signal far wider than its limits allow is treated as if it were narrower by this at most
RATE = 0.25  # at which the quadratics follow the slopes, which would otherwise swing where a risk is steep
CHANCE = 1e-9  # that a loop which is centred on its target is taken for one that is not


@dataclass(frozen=True)
class SmoothedRisks:
    """Risk i is, but for a constant, the mean of y'·`quadratic`[i]·y + `linear`[i]·y, for outcomes y less `rest`.

    `moments` are the second moments of [x - target; 1] without exploration.
    """

    rest: Array
    limits: list[Limit | None]
    quadratic: Array
    linear: Array
    moments: Array

    @classmethod
    def unknown(cls, prior: PriorKnowledge, rollout: Rollout) -> "SmoothedRisks":
        assert rollout.violations is not None
        rest, count, n = np.r_[prior.target, prior.operating_input], len(rollout.violations), len(prior.target)
        size = len(rest)
        return cls(rest, [None] * count, np.zeros((count, size, size)), np.zeros((count, size)), np.eye(n + 1))

    def updated(self, exploring: Rollout, plain: Rollout, delta: Array | None, affine: bool) -> "SmoothedRisks":
        """With a rollout that explores and one that does not. Raises `NotLinear` if smoothing would mislead.

        With a `delta`, the slopes are those that the risks will have there, since a risk far below it has none.
        """
        if not (affine or _is_centred(plain, self.rest[: len(plain.states)])):
            raise NotLinear("the state's mean is off its target, and the controller has no offset")
        if plain.diverged.any():
            return self
        (wide, wide_hits), (usual, hits) = self._sample(exploring), self._sample(plain)
        limits, quadratic, linear = [], np.zeros_like(self.quadratic), np.zeros_like(self.linear)
        for i, limit in enumerate(self.limits):
            limits.append(limit := learned_limit(learned_limit(limit, usual, hits[i]), wide, wide_hits[i]))
            if limit is not None:
                signal, wanted = limit.weights @ usual, None if delta is None else float(delta[i % len(delta)])
                by_mean, by_variance = _slopes(signal, limit, wanted)
                quadratic[i] = by_variance * np.outer(limit.weights, limit.weights)
                linear[i] = affine * (by_mean - 2 * by_variance * signal.mean()) * limit.weights
        x = np.vstack([usual[: len(plain.states)], np.ones(usual.shape[1])])
        return SmoothedRisks(
            self.rest,
            limits,
            self.quadratic + RATE * (quadratic - self.quadratic),
            self.linear + RATE * (linear - self.linear),
            x @ x.T / x.shape[1],
        )

    def values(self, rollout: Rollout, lam: Array) -> Array:
        """Each step's smoothed risks, weighted by `lam` and summed."""
        y = self._outcomes(rollout)
        quadratic, linear = np.tensordot(lam, self.quadratic, 1), lam @ self.linear
        return np.einsum("ij,ij->j", quadratic @ y + linear[:, None], y).reshape(rollout.rewards.shape)

    def _outcomes(self, rollout: Rollout, every: int = 1) -> Array:
        inputs = rollout.actions.reshape(len(rollout.actions), -1)
        return np.vstack([rollout.after()[:, ::every], inputs[:, ::every]]) - self.rest[:, None]

    def _sample(self, rollout: Rollout) -> tuple[Array, Array]:
        assert rollout.violations is not None
        every = rollout.rewards.size // SAMPLES | 1  # odd, to visit every copy
        return self._outcomes(rollout, every), rollout.violations.reshape(len(self.limits), -1)[:, ::every] > 0


def _is_centred(rollout: Rollout, target: Array) -> bool:
    """Whether the states' mean may be the target. If it is not, exploration moves the best gain without an offset."""
    means = rollout.states.mean(axis=1) - target[:, None]
    error = means.std(axis=1) / np.sqrt(means.shape[1]) + 1e-9 * np.abs(target)
    return bool((np.abs(means.mean(axis=1)) <= -scipy.special.ndtri(CHANCE) * error).all())


def _slopes(signal: Array, limit: Limit, delta: float | None) -> tuple[float, float]:
    """The risk's derivatives by the signal's mean and by its variance, were it stretched to have the risk `delta`."""
    centred, mean = signal - signal.mean(), float(signal.mean())
    distances = np.array([limit.lower - mean, limit.upper - mean])
    if delta is not None:
        reach = np.maximum(centred / distances[0], centred / distances[1])
        is_inside = distances[0] < 0 < distances[1] and (edge := np.quantile(reach, 1 - delta)) > 0
        centred = centred / (min(edge, MAX_NARROWING) if is_inside else 1.0)
    if not (std := float(centred.std())) > 0:
        return 0.0, 0.0
    by_mean = by_variance = 0.0
    for side, distance in zip((-1, 1), distances, strict=True):
        if np.isfinite(distance):
            # A mean beyond its limit has to come back, however few of the samples are near that.
            at = distance if delta is None or side * distance > 0 else 0.0
            kernel = np.exp(-(((centred - at) / (BANDWIDTH * std)) ** 2) / 2)
            density = float(kernel.mean()) / (BANDWIDTH * std * np.sqrt(2 * np.pi))
            by_mean, by_variance = by_mean + side * density, by_variance + side * at * density / (2 * std**2)
    return by_mean, max(by_variance, 0.0)
