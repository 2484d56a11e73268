"""The plant that the samples show, as a `Problem` that `solve`'s design takes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym import InputError, Problem
from cclqr_gym.constraints import StateConstraint
from cclqr_gym.core.linalg import factor, reduced_whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import stable_loop
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.fitting.identification.regressors import Regressors
from cclqr_gym.fitting.set_point import holds
from cclqr_gym.noise import Gaussian
from cclqr_gym.problem.plant import Plant
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.stated import StatedTask

from .experience import Experience
from .objective import FAR, Limit, identified_objective

MAX_OUTCOMES = 50_000  # on which all but the dynamics are fitted
# Of the cost: every direction gets a little weight, or the Riccati equation might have no solution.
RIDGE = 1e-10
REST_WEIGHT = 1e-6  # of the inputs' cost, where the steady input that holds the target is sought


@dataclass(frozen=True)
class Goal:
    """What a run is for. The covariance of `exploration` is part of the objective. To `seek_rest` is to hold the
    target at any steady input.
    """

    stated: StatedTask | None
    delta: Array | None
    affine: bool
    exploration: Array
    seek_rest: bool = False


class IdentifiedModel:
    """An ARX model on the actor's window, with the cost and the limits.

    The state of `problem` is the window, whitened and without the directions that it never takes, and then each
    constraint's signal. It is measured from an `origin`: the set point or, for an affine controller, the cheapest
    steady state. Raises `InputError` or `LinAlgError` if the samples show no plant that can be stabilised.
    """

    def __init__(self, experience: Experience, prior: PriorKnowledge, goal: Goal) -> None:
        record, history = experience.record, prior.history
        self.prior, self.goal, n, m = prior, goal, len(prior.target), record.m
        self.model = model = Model(record, Regressors.window(np.zeros(record.width, int), history + 1))
        self.used = np.flatnonzero(model.regressors.used(record))
        self.chosen = slice(None, None, 1 + len(self.used) // MAX_OUTCOMES)
        self.outcomes = outcomes = self._outcomes(rows := self.used[self.chosen])
        samples = experience.costs[rows], experience.hits[rows], experience.has_penalty
        self.objective = identified_objective(outcomes, *samples, goal.stated, prior)
        self.limits = self.objective.limits or (Limit(0 * outcomes[0], -np.inf, FAR, 1.0),)

        covariance, mean = np.atleast_2d(np.cov(outcomes[:, :n], rowvar=False)), outcomes[:, :n].mean(axis=0)
        self.white = reduced_whitener(covariance)
        self.size = r = len(self.white)
        if not r:
            raise InputError("every step starts from the same state, which shows nothing of the dynamics")
        self.has_drift = goal.affine or not holds(model, prior.output_target, prior.operating_input)
        # [x; u; 1] = lift·[s; u; 1], for the whitened window s.
        self._lift = np.zeros((n + m + 1, r + m + 1))
        self._lift[:n, :r], self._lift[n:, r:] = covariance @ self.white.T, np.eye(m + 1)
        self._lift[:n, -1] = self.has_drift * (mean - self._lift[:n, :r] @ self.white @ mean)
        signals = np.array([limit.weights for limit in self.limits])
        self._units = np.sqrt((outcomes @ signals.T).var(axis=0) + [limit.variance for limit in self.limits])
        self._units[self._units == 0] = 1.0
        self._step, self._effect = self._maps(signals / self._units[:, None])
        self.problem = self._problem()

    def _outcomes(self, rows: Array) -> Array:
        """Rows of [x; u; 1; y'], from the set point."""
        record, regressors, prior = self.model.record, self.model.regressors, self.prior
        is_input = regressors.columns >= record.p
        self._order = np.lexsort((regressors.lags, is_input, is_input & (regressors.lags == 0)))
        columns = regressors.columns[self._order]
        self._std, rest = record.std[columns], np.r_[prior.target, prior.operating_input]
        self._at_rest = (rest - record.mean[columns]) / self._std
        steps = (record.past(columns, regressors.lags[self._order], rows) - self._at_rest) * self._std
        after = (record.after(rows) - self._at_rest[: record.p]) * self._std[: record.p]
        return np.column_stack([steps, np.ones(len(rows)), after])

    def _maps(self, signals: Array) -> tuple[Array, Array]:
        """The next state of `problem` as the sum of a matrix on [s; u; 1] and one on the next output."""
        n, m, p = len(self.prior.target), len(self.prior.operating_input), len(self.prior.output_target)
        following = np.zeros((n, n + m + 1 + p))
        following[:p, -p:] = np.eye(p)
        if (window := self.prior.window()) is not None:
            following[p:, : n + m] = np.hstack([window.G, window.F, window.H])
        both = np.vstack([self.white @ following, signals])
        return both[:, :-p] @ self._lift, both[:, -p:]

    def _dynamics(self, coefficients: Array, has_drift: bool) -> Array:
        """The next state of `problem`, as a matrix on [s; u; 1]."""
        slopes = coefficients[:, self._order]
        drift = coefficients[:, -1] + slopes @ self._at_rest - self.prior.output_target
        return self._step + self._effect @ np.column_stack([slopes / self._std, has_drift * drift]) @ self._lift

    def _noise(self, covariance: Array) -> Array:
        own = np.r_[np.zeros(self.size), [limit.variance for limit in self.limits] / self._units**2]
        root = self._effect @ factor(covariance)
        return root @ root.T + np.diag(own)

    def _problem(self) -> Problem:
        r, count, step = self.size, len(self.limits), self._dynamics(self.model.coefficients, self.has_drift)
        form = self._lift.T @ self.objective.cost @ self._lift
        weights = self._definite(form[:-1, :-1])
        form[:-1, :-1] = weights
        self.origin = self._cheapest_steady_state(step[:r], form) if self.goal.affine else np.eye(len(form))[-1]
        self.base_cost = max(float(self.origin @ form @ self.origin), 0.0) * self.objective.is_cost
        self._levels = np.r_[self.origin[:r], (step if self.goal.affine else self._step)[r:] @ self.origin]
        limits = [
            StateConstraint(row, limit.upper / unit - level, lower=limit.lower / unit - level)
            for limit, unit, level, row in zip(
                self.limits, self._units, self._levels[r:], np.eye(r + count)[r:], strict=True
            )
        ]
        drift = step @ self.origin - self._levels
        return Problem(
            np.pad(step[:, :r], ((0, 0), (0, count))),
            step[:, r:-1],
            np.pad(weights[:r, :r], (0, count)),
            weights[r:, r:],
            Gaussian(self._noise(self.model.noise_covariance), mean=drift * (self.has_drift and not self.goal.affine)),
            limits,
            N=np.pad(weights[:r, r:], ((0, count), (0, 0))),
        )

    def _definite(self, weights: Array) -> Array:
        """The nearest weights under which every direction costs something."""
        n, m = len(self.prior.target), len(self.prior.operating_input)
        unit = np.r_[np.ones(self.size), self.outcomes[:, n : n + m].std(axis=0) + 1e-300]
        of_states, of_inputs = np.split(np.abs(np.diag(weights)) * unit**2, [self.size])
        if of_states.any():  # the exploration can cost far more than the state, whose weights must not drown in it
            unit[self.size :] /= np.sqrt(np.maximum(of_inputs / of_states.sum(), 1.0))
        values, vectors = np.linalg.eigh(weights * np.outer(unit, unit))
        ridge = RIDGE * max(values[-1], 0.0) / len(values)
        return vectors * (values.clip(0) + ridge) @ vectors.T / np.outer(unit, unit)

    def _cheapest_steady_state(self, step: Array, form: Array) -> Array:
        """[s; u; 1] there."""
        r, size = self.size, len(form) - 1
        if self.goal.seek_rest:
            of_state = np.r_[np.ones(r), np.zeros(size - r), 1]
            form = form * np.maximum(np.outer(of_state, of_state), REST_WEIGHT)
        balance, scale = step - np.eye(r, size + 1), np.abs(form[:r, :r]).max()
        system = np.block([[form[:-1, :-1] / scale, balance[:, :-1].T], [balance[:, :-1], np.zeros((r, r))]])
        return np.r_[np.linalg.solve(system, -np.r_[form[:-1, -1] / scale, balance[:, -1]])[:size], 1.0]

    def weights(self, K: Array, shift: Array) -> Array:
        """An actor's, for u = -Ks + shift on `problem`."""
        gain, (s, u) = K[:, : self.size], np.split(self.origin[:-1], [self.size])
        return np.column_stack([-gain @ self.white, u + shift + gain @ s])

    def loop(self, weights: Array, plant: Plant | None = None, exploration: Array | None = None) -> ClosedLoop | None:
        """`problem`, or another plant on its state, under an actor's weights. It is None if that is unstable."""
        n, r = len(self.prior.target), self.size
        K = np.pad(-weights[:, :-1] @ self._lift[:n, :r], ((0, 0), (0, len(self.limits))))
        shift = weights @ np.r_[self._lift[:n] @ self.origin, 1.0] - self.origin[r:-1]
        noise = self.goal.exploration if exploration is None else exploration
        return stable_loop(plant or self.problem.plant, K, shift, noise)

    def cost(self, loop: ClosedLoop) -> float:
        """The whole cost of a loop, with the part that no controller changes."""
        return loop.cost + self.base_cost

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Plant]:
        """Plants that the samples allow as well. The package's own has no drift unless they show one."""
        model, plant, r = self.model, self.problem.plant, self.size
        root, nominal = factor(model.noise_covariance), self._dynamics(model.coefficients, True)
        for _ in range(count):
            error = (
                root @ rng.standard_normal((root.shape[1], model.covariance_root.shape[1])) @ model.covariance_root.T
            )
            change = self._dynamics(model.coefficients + error, True) - nominal
            mix = rng.standard_normal((root.shape[1],) * 2)
            moved = root + root @ (mix + mix.T) / np.sqrt(8 * len(self.used))
            drift = change @ self.origin * (self.has_drift or not self.prior.is_linear)
            yield replace(
                plant,
                A=plant.A + np.pad(change[:, :r], ((0, 0), (0, len(self.limits)))),
                B=plant.B + change[:, r:-1],
                W=self._noise(moved @ moved.T),
                w_mean=plant.w_mean + drift,
            )
