"""The default critic: least-squares temporal differences on quadratic, linear and constant features."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.linalg import lyapunov
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.batch import RANK, Batch

from .advantages import Critic, advantages
from .kernels import paired_td_equations, quadratic_form, td_equations

# Beyond this many states, forming the equations costs more than solving them without.
MAX_DIRECT = 12
# GMRES stops at this residual or after this many iterations: the sampling noise is larger by then.
GMRES_TOLERANCE, GMRES_ITERATIONS = 0.01, 12


@public(PARTS)
@dataclass
class QuadraticCritic(Critic):
    """V(z) = z'Pz + p·z + c, fitted afresh to each batch so that its TD residual is orthogonal to the features.

    Under Gaussian noise this leaves the gradient unbiased, although the indicator's value is not quadratic:
    the part that it misses is uncorrelated with ∇log π.
    """

    eta: ClassVar[float] = 0.2  # the values are nearly exact, so longer sums would only add noise
    min_batch_size: ClassVar[int] = 8192  # below this, an update's fixed work costs more than its samples
    max_paired_states: ClassVar[int] = MAX_DIRECT

    def __post_init__(self) -> None:
        # No fit depends on the one before, so these are not fields, and are not saved.
        self.P, self.p, self.c = np.zeros((0, 0)), np.zeros(0), 0.0

    def predict(self, z: Array) -> Array:
        if len(z) <= MAX_DIRECT:  # BLAS is slow on matrices this thin
            return quadratic_form(np.ascontiguousarray(z, np.float32), self.P, self.p, self.c)
        Pz = self.P.astype(np.float32) @ z
        Pz += self.p.astype(np.float32)[:, None]
        return np.einsum("ij,ij->j", Pz, z) + np.float32(self.c)

    def fit(self, batch: Batch, rewards: Array, gamma: float, eta: float) -> Array:
        if len(batch.z) > MAX_DIRECT and gamma == 1:
            self._fit_matrix_free(batch, rewards.ravel().astype(np.float32))
        else:
            self._fit_directly(batch, rewards.ravel().astype(np.float32), gamma)
        return advantages(batch, rewards, self.predict, gamma, eta)[0]

    def _fit_directly(self, batch: Batch, rewards: Array, gamma: float) -> None:
        n = len(batch.z)
        if pairs := batch.rollout.pairs:  # the noise that a pair shares drops out, and so does the average reward
            sums = paired_td_equations(batch.all_z, batch.z_next, rewards, pairs, np.float32(gamma))
        else:
            discounts = np.float32(gamma) * ~batch.rollout.terminated.ravel()
            sums = td_equations(batch.all_z, batch.z_next, rewards, discounts)
        upper = np.nonzero(~np.tri(n, k=-1, dtype=bool))
        if gamma == 1 and not pairs:
            # The constant then drops out of the residual, and the average reward takes its place: Σ φ·1.
            sums[:, n] = np.concatenate([np.zeros(n), [1], batch.covariance[upper]]) * batch.size
        solution = np.linalg.lstsq(sums[:, :-1], sums[:, -1], rcond=RANK)[0]  # the sums are in single precision
        self.P = np.zeros((n, n))
        self.P[upper] = solution[n + 1 :]
        self.p, self.c = solution[:n], float(solution[n]) * (gamma < 1)

    def _fit_matrix_free(self, batch: Batch, rewards: Array) -> None:
        """The same equations by GMRES, at n² and not n⁴ operations a sample.

        For Gaussian states they reduce to a Lyapunov equation in the batch's lag-one correlation, which
        therefore preconditions them: a few iterations are enough.
        """
        z, n = batch.z, len(batch.z)
        lag = batch.stable_lag_correlation.T

        def projected(signal: Array) -> Array:
            signal = signal - signal.mean()
            P = lyapunov(lag, ((z * signal) @ z.T).astype(float) / (2 * batch.size))
            return np.r_[P.ravel(), np.linalg.solve(np.eye(n) - lag, z @ signal / batch.size)]

        def adopt(unknowns: Array) -> None:
            self.P, self.p, self.c = unknowns[: n * n].reshape(n, n), unknowns[n * n :], 0.0

        def apply(unknowns: Array) -> Array:
            adopt(unknowns)
            values = self.predict(batch.all_z)
            following = values[-batch.size :].copy()
            following[batch.rollout.done.ravel()] = self.predict(batch.final_z)
            return projected(values[: batch.size] - following)

        system = scipy.sparse.linalg.LinearOperator((n * n + n,) * 2, apply, dtype=float)
        effort = {"rtol": GMRES_TOLERANCE, "restart": GMRES_ITERATIONS, "maxiter": 1}
        adopt(scipy.sparse.linalg.gmres(system, projected(rewards), **effort)[0])
