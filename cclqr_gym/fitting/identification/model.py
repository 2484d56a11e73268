"""A least-squares prediction of the next outputs, and the plant that it stands for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from cclqr_gym.core.linalg import r_factor
from cclqr_gym.core.validation import Array

from .record import Record
from .regressors import DEPENDENT, Regressors


@dataclass(frozen=True)
class StateSpace:
    """A model's memory h, of past values and hidden states, on s = [y; h; u] in distances from a steady state.

    h' = `step`·s, and `reads`·s are the regressors but for the 1. The disturbances stay at their mean.
    """

    step: Array
    reads: Array


class Model:
    """y' = `coefficients`·regressors + e, fitted to a record. The regressors are in its units, all else in the log's.

    `residuals` is e, a row for each transition in `rows`. `noise` adds the measured disturbances' effect about their
    mean, because a controller that does not read them meets that as noise too.

    Steady values satisfy y = Ay + Bu + Ed + c, with d measured from its mean. Without memory, that is the plant.
    """

    def __init__(self, record: Record, regressors: Regressors) -> None:
        self.record, self.regressors = record, regressors
        p, size = record.p, regressors.size
        self.rows = record.starts[regressors.used(record)]
        count, ones_first = len(self.rows), np.r_[size - 1, : size - 1]
        R = regressors.r_factor(record)
        inverse = scipy.linalg.solve_triangular(r_factor(R[:, ones_first]), np.eye(size)) * np.sqrt(count)
        # The share of each column's standard deviation, at its first lag, that the other regressors do not explain.
        self.unexplained_share = 1 / np.linalg.norm(inverse[1 : 1 + record.width], axis=1)
        # Where some outputs are free of noise, older values follow from newer ones and have nothing to add.
        self.kept = ones_first[np.linalg.norm(inverse, axis=0) < 1 / DEPENDENT]
        independent = r_factor(R[:, np.r_[self.kept, -p:0]])[:-p]
        # regressors·covariance_root has orthonormal columns, so the coordinates' errors are independent.
        self.covariance_root = np.zeros((size, len(self.kept)))
        self.covariance_root[self.kept] = scipy.linalg.solve_triangular(independent[:, :-p], np.eye(len(self.kept)))
        self.coefficients = (self.covariance_root @ independent[:, -p:] * record.std[:p]).T
        self.coefficients[:, -1] += record.mean[:p]
        self.residuals = self.errors(record) * np.sqrt(count / max(count - len(self.kept), 1))
        self.error = np.maximum(self.residuals.std(axis=0), record.round_off)
        steady = self.coefficients[:, :-1] @ regressors.steady(record.width) / record.std
        self.A, self.B, self.E = np.hsplit(steady, [p, p + record.m])
        self.c = self.coefficients[:, -1] - (steady * record.mean)[:, : p + record.m].sum(axis=1)

    @property
    def order(self) -> int:
        """The states of a model that has one tap a column: the outputs, and the hidden ones."""
        return self.record.p + len(self.regressors.F)

    @property
    def delay(self) -> Array:
        """The first lag of each input."""
        return self.regressors.lags[self.record.p : self.record.p + self.record.m]

    @cached_property
    def noise(self) -> Array:
        record = self.record
        if record.width == record.p + record.m:
            return self.residuals
        alone = replace(record, values=record.values * (np.arange(record.width) >= record.p + record.m))
        effects = [known[:, :-1] @ self.coefficients[:, :-1].T for known, _ in self.regressors.batches(alone)]
        return self.residuals + np.vstack(effects)

    @cached_property
    def noise_covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.noise, rowvar=False))

    def errors(self, record: Record) -> Array:
        """The errors in predicting a record, which may have rows that the model was not fitted to."""
        mean, std = record.mean[: record.p], record.std[: record.p]
        about_mean = np.column_stack([self.coefficients[:, :-1], self.coefficients[:, -1] - mean])
        return np.vstack([after * std - known @ about_mean.T for known, after in self.regressors.batches(record)])

    def basis(self) -> Iterator[Array]:
        """Batches of the orthonormal regressors."""
        return (known @ self.covariance_root for known, _ in self.regressors.batches(self.record))

    def at_rest(self, y: Array, u: Array) -> Array:
        """The regressors, had the outputs and the inputs always been these."""
        record, known = self.record, self.record.p + self.record.m
        distance = (np.r_[y, u] - record.mean[:known]) / record.std[:known]
        return np.r_[self.regressors.steady(record.width)[:, :known] @ distance, 1.0]

    def leverage(self, y: Array, u: Array) -> float:
        """The variance of the prediction at a steady (y, u), as a share of the residuals' variance."""
        return float(np.sum((self.at_rest(y, u) @ self.covariance_root) ** 2))

    @cached_property
    def state_space(self) -> StateSpace:
        record, regressors = self.record, self.regressors
        p, m, hidden = record.p, record.m, len(regressors.F)
        needed = np.isin(np.arange(len(regressors.lags)), self.kept) | regressors.G.any(axis=0)
        depths = [regressors.lags[needed & (regressors.columns == i)].max(initial=0) for i in range(p + m)]
        past = [(column, lag) for column, depth in enumerate(depths) for lag in range(1, depth + 1)]
        known = np.eye(p + len(past) + hidden + m)  # each row picks an entry of s
        signals = [(column, 0) for column in range(p + m)] + past
        value = dict(zip(signals, [*known[:p], *known[-m:], *known[p : p + len(past)]], strict=True))
        taps = np.array([value.get(tap, 0 * known[0]) for tap in zip(regressors.columns, regressors.lags, strict=True)])
        taps /= record.std[regressors.columns, None]
        g = known[p + len(past) : -m]
        step = np.vstack([*(value[column, lag - 1] for column, lag in past), regressors.F @ g + regressors.G @ taps])
        return StateSpace(step, np.vstack([taps, g]))

    def responses(self, kicks: Array, inputs: Array, steps: int, coefficients: Array | None = None) -> Array:
        """The outputs 0 to `steps` - 1 steps after they were moved by `kicks` and the inputs stepped by `inputs`.

        Each column of those two is an experiment. A stack of other `coefficients` gives a stack of responses.
        """
        space, p = self.state_space, self.record.p
        weights = (self.coefficients if coefficients is None else coefficients)[..., :-1] @ space.reads
        s = np.zeros((*weights.shape[:-2], weights.shape[-1], kicks.shape[1]))
        s[..., :p, :], s[..., -len(inputs) :, :], found = kicks, inputs, []
        for _ in range(steps):
            found.append(s[..., :p, :].copy())
            s[..., : -len(inputs), :] = np.concatenate([weights @ s, space.step @ s], axis=-2)
        return np.stack(found, axis=-3)

    def step_responses(self, steps: int, coefficients: Array | None = None) -> Array:
        """At [..., k, i, j], output i when k steps have passed since input j rose by 1."""
        return self.responses(np.zeros((self.record.p, self.record.m)), np.eye(self.record.m), steps, coefficients)
