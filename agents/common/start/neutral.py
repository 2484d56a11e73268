"""A regression of next states on states and inputs, and its LQR gains for neutral weights, never the task's."""

from collections.abc import Sequence

import numpy as np

from cclqr_gym.core.linalg import r_factor, spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.batch import ROUND_OFF
from cclqr_gym.sampling.stepping import DIVERGED

FAINT = np.finfo(np.float32).eps  # observations may be in single precision, so a fainter direction is left out
DRAWS = 19  # of the plants that the samples allow: a gain that holds them all fails on a further one once in twenty
ROWS = 2048  # that are factored at a time, which then stay in the processor's cache


class Regression:
    """Least squares from the R factor of rows [1, x, u, x'], in coordinates that are free of the plant's units.

    Those are the whitened states, and the inputs over their standard deviations. A signal that never varies has a
    standard deviation of 0, and is left out.
    """

    def __init__(self, factor: Array, n: int) -> None:
        self.factor, self.samples = factor, float(factor[0, 0] ** 2)
        # These columns have the covariance of the samples as their products.
        mean, centred = factor[0, 1:] / factor[0, 0], factor[1:, 1:] / np.sqrt(self.samples)
        std = np.linalg.norm(centred[:, :-n], axis=0)
        self.state_std, self.input_std = np.split(np.where(std > ROUND_OFF * np.abs(mean[:-n]), std, 0.0), [n])

        _, sizes, directions = np.linalg.svd(centred[:, :n] * _inverse(self.state_std), full_matrices=False)
        is_seen = sizes > FAINT * sizes[0]
        sizes, directions = sizes[is_seen], directions[is_seen]
        self._white = directions / sizes[:, None] * _inverse(self.state_std)
        self._lift = self.state_std[:, None] * directions.T * sizes  # which undoes the whitening

        states, after = centred[:, :n] @ self._white.T, centred[:, -n:] @ self._white.T
        known = np.hstack([states, centred[:, n:-n] * _inverse(self.input_std)])
        solver = np.linalg.pinv(known, FAINT)
        self._AB, self._lag_correlation = (solver @ after).T, after.T @ states
        self._error_roots = (after.T - self._AB @ known.T) / np.sqrt(self.samples), solver.T

    @classmethod
    def of(cls, runs: Sequence[Rollout], prior: PriorKnowledge, earlier: "Regression | None" = None) -> "Regression":
        """From the steps of some rollouts, and those of an `earlier` regression."""
        n, m = len(prior.target), len(prior.operating_input)
        factor = np.zeros((0, 1 + 2 * n + m)) if earlier is None else earlier.factor
        for run in runs:
            parts = np.ones((1, run.rewards.size)), run.before(), run.actions.reshape(m, -1), run.after()
            for first in range(0, run.rewards.size, ROWS):
                rows = np.vstack([part[:, first : first + ROWS] for part in parts]).T
                factor = r_factor(np.vstack([factor, rows[(np.abs(rows) < DIVERGED).all(axis=1)]]))
        return cls(factor, n)

    def growth(self) -> float:
        """The factor by which the fastest-growing pattern in the samples grows each step, under their own inputs."""
        return spectral_radius(self._lag_correlation) if len(self._white) else 0.0

    def input_scale(self, state_std: Array) -> Array:
        """For each input, the least that moves some state by its `state_std` in one step. It may be infinite."""
        B = self._lift @ self._AB[:, len(self._white) :] * _inverse(self.input_std)
        with np.errstate(divide="ignore"):
            return 1 / np.abs(B.T * _inverse(state_std)).max(axis=1)

    def radius(self, weights: Array) -> float:
        """An upper confidence bound on the spectral radius of the loop under an actor's weights."""
        (left, right), size = self._error_roots, len(self._white)
        feedback = np.vstack([np.eye(size), _inverse(self.input_std)[:, None] * weights[:, :-1] @ self._lift])
        errors = left @ np.random.default_rng(0).standard_normal((DRAWS, len(right), len(right))) @ (right @ feedback)
        return float(np.abs(np.linalg.eigvals(self._AB @ feedback + errors)).max(initial=0.0))

    def design(self, state_std: Array, input_weight: float = 1.0, radius: float = 1.0) -> Array | None:
        """An actor's weights, or None if the samples show no way to put the loop's poles within `radius`.

        It is LQR with the states in units of `state_std`, together weighing 1, and each input in its own standard
        deviations, weighing `input_weight`.
        """
        if not (size := len(self._white)):
            return None
        states = _inverse(state_std)[:, None] * self._lift
        Q, R = states.T @ states / max(np.count_nonzero(state_std), 1), input_weight * np.eye(len(self.input_std))
        try:
            K = lqr_gain(self._AB[:, :size] / radius, self._AB[:, size:] / radius, Q, R)
        except np.linalg.LinAlgError:
            return None
        return np.pad(-self.input_std[:, None] * K @ self._white, ((0, 0), (0, 1)))


def _inverse(std: Array) -> Array:
    return 1 / np.where(std > 0, std, np.inf)
