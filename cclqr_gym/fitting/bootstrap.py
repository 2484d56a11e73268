"""A controller's risk on each of the plants that a log leaves plausible.

The log is cut into blocks, longer than the loop's correlation time, and each draw weights the blocks at random.
A draw refits A, B and c with its weights, and counts violations with the same weights in a replay of the
recorded noise. The replay keeps the noise's shape and order and the input limits; the refit moves the
replayed signal's mean and scales its spread.
"""

import math

import numpy as np
import scipy

from cclqr_gym.core.linalg import MAX_DOUBLINGS
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.evaluation import burn_in_steps, time_constant
from cclqr_gym.exact.signals import Signals
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .identification import Model

# Fewer blocks cannot show their scatter, and more add only work. Blocks this long are nearly independent.
FEWEST_BLOCKS, MOST_BLOCKS, CORRELATION_TIMES_PER_BLOCK = 10, 100, 3
# This many draws lie beyond the bound, so that it is steady, within limits on the work.
TAIL_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 25, 500, 25_000
# At the median both quantiles are zero, so their ratio is taken no nearer than this.
LEAST_LEVEL = 0.6
LEAST_SHAPE = 0.1  # of the weights' gamma law; below it, one block would make up a whole draw
# The noise's autocorrelation is taken from this many rows, which is ample, and summed until it is this small.
CORRELATION_ROWS, FADED = 50_000, 0.05
# With fewer separate violations than this to expect in the log, counting them does not show the tail.
ENOUGH_VIOLATIONS = 15


class BootstrapPlants:
    """Bootstrap draws of a fitted plant, enough for an upper bound on each risk at a joint `confidence`."""

    def __init__(self, problem: Problem, model: Model, confidence: float, seed: int) -> None:
        self.problem, self.model, self.signals = problem, model, Signals(problem.plant)
        self.level = 1 - (1 - confidence) / len(problem.constraints)  # Bonferroni's split
        count = len(model.noise)
        correlation_time = max(time_constant(problem), _correlation_time(model.noise))
        blocks = int(np.clip(count / (CORRELATION_TIMES_PER_BLOCK * correlation_time), FEWEST_BLOCKS, MOST_BLOCKS))
        self.edges = np.linspace(0, count, blocks + 1).astype(int)
        self.sizes = np.diff(self.edges)
        self.unseen_tail = problem.deltas * count / correlation_time < ENOUGH_VIOLATIONS
        # Few blocks show their own scatter poorly. The weights scatter more, as Student's t exceeds a normal.
        tail = max(self.level, LEAST_LEVEL)
        widening = (scipy.special.stdtrit(blocks - 1, tail) / scipy.special.ndtri(tail)) ** 2
        shape = max(((blocks - 1) / widening - 1) / blocks, LEAST_SHAPE)
        draws = int(np.clip(TAIL_DRAWS / (1 - self.level), FEWEST_DRAWS, MOST_DRAWS))
        weights = np.random.default_rng(seed).gamma(shape, size=(draws, blocks)) + 1e-6
        self.weights = weights / (weights @ self.sizes)[:, None]

        bases, errors = (np.split(rows, self.edges[1:-1]) for rows in (model.basis, model.residuals))
        gram = np.tensordot(self.weights, [z.T @ z for z in bases], 1)
        pull = np.tensordot(self.weights, [z.T @ e for z, e in zip(bases, errors, strict=True)], 1)
        self.A, self.B, _, c = model.matrices(model.coordinates + np.linalg.solve(gram, pull))
        # The disturbances' mean is as uncertain as the rest.
        measured = np.add.reduceat(model.noise - model.residuals, self.edges[:-1])
        self.c = c + self.weights @ measured
        self.covariance = np.atleast_2d(np.cov(model.noise, rowvar=False))


class BootstrapRisks:
    """The risks of one controller over the draws. Signals are measured from the set point."""

    def __init__(self, plants: BootstrapPlants, controller: Controller) -> None:
        self.plants, model = plants, plants.model
        signal, self.saturated = _replay(plants, controller)
        fitted = self._moments(controller, model.A[None], model.B[None], model.c[None])[0]
        drawn = self._moments(controller, plants.A, plants.B, plants.c)
        self.stable = np.isfinite(drawn).all(axis=(1, 2)) & np.isfinite(signal).all()
        drawn, signal = np.nan_to_num(drawn), np.nan_to_num(signal)
        centre = signal.mean(axis=0)
        self.size = np.maximum(np.maximum(signal.std(axis=0), fitted[1]), 1e-12 * (1 + np.abs(centre)))
        self.blocks = [np.asfortranarray(np.sort(b, axis=0)) for b in np.split(signal - centre, plants.edges[1:-1])]
        self.replay_mean = plants.weights @ [block.sum(axis=0) for block in self.blocks]
        square = plants.weights @ [(block**2).sum(axis=0) for block in self.blocks]
        self.mean = centre + drawn[:, 0] - fitted[0]
        self.stretch = np.maximum(drawn[:, 1], 1e-9 * self.size) / np.maximum(fitted[1], 1e-9 * self.size)
        # A replay that is short beside the loop's correlation time understates the spread.
        replay_std = np.sqrt(np.maximum(square - self.replay_mean**2, 0))
        self.std = np.maximum(np.maximum(self.stretch * replay_std, drawn[:, 1]), 1e-9 * self.size)

    def _moments(self, controller: Controller, A: Array, B: Array, c: Array) -> Array:
        """The signals' means and standard deviations in each plant's linear loop; NaN if it is unstable."""
        problem, signals, K = self.plants.problem, self.plants.signals, controller.K
        power, reads = A - B @ K, signals.q - signals.r @ K
        stable = np.abs(np.linalg.eigvals(power)).max(axis=1) < 1 - 1e-9
        power[~stable] = 0.0
        x = np.linalg.solve(np.eye(problem.n) - power, (B @ controller.offset + c)[..., None])[..., 0]
        u = controller.offset - x @ K.T
        mean = (x - problem.target) @ signals.q.T + (u - problem.operating_input) @ signals.r.T
        S = self.plants.covariance
        for _ in range(MAX_DOUBLINGS):  # the doubling of `linalg.lyapunov`, on every plant at once
            term = power @ S @ power.swapaxes(1, 2)
            S, power = S + term, power @ power
            if (np.einsum("bii->bi", term) <= 1e-12 * np.abs(np.einsum("bii->bi", S))).all():
                break
        std = np.sqrt(np.maximum(np.sum(reads @ S * reads, axis=2), 0))
        return np.where(stable[:, None, None], np.stack([mean, std], axis=1), np.nan)

    def of(self, i: int, widening: float = 0.0) -> Array:
        """Constraint i's risk in each draw, were its limits further out by `widening`."""
        plants = self.plants
        limits = np.array([[plants.signals.lower[i] - widening], [plants.signals.upper[i] + widening]])
        distance = limits - self.mean[:, i]
        low, high = distance / self.stretch[:, i] + self.replay_mean[:, i]
        counts = np.zeros(plants.weights.shape[::-1])
        if math.isfinite(high[0]):
            counts += [len(block) - block[:, i].searchsorted(high) for block in self.blocks]
        if math.isfinite(low[0]):
            counts += [block[:, i].searchsorted(low, "right") for block in self.blocks]
        risk = np.einsum("db,bd->d", plants.weights, counts)
        if plants.unseen_tail[i]:
            below, above = distance / self.std[:, i]
            risk = np.maximum(risk, scipy.special.ndtr(below) + scipy.special.ndtr(-above))
        return np.where(self.stable, np.minimum(risk, 1.0), 1.0)

    def bound(self, i: int, widening: float = 0.0) -> float:
        """The upper confidence bound on constraint i's risk."""
        return float(np.quantile(self.of(i, widening), self.plants.level, method="higher"))


def _replay(plants: BootstrapPlants, controller: Controller) -> tuple[Array, float]:
    """The signals, a row a step, under the recorded noise; and the share of saturated steps."""
    problem, model, signals = plants.problem, plants.model, plants.signals
    count, burn_in = len(model.noise), burn_in_steps(problem, [controller])
    # Stretches of the record run side by side, each from a little before its start. The record is a ring.
    length = min(max(burn_in, math.isqrt(count)), count)
    firsts = np.arange(0, count, length)
    x = np.tile(problem.target, (len(firsts), 1))
    signal, clipped = np.empty((len(firsts), length, len(signals.q))), np.zeros((len(firsts), length), bool)
    with np.errstate(all="ignore"):  # a saturated unstable plant runs away, and is then judged unstable
        for t in range(-burn_in, length):
            u = controller.predict(x)[0]
            x = x @ model.A.T + u @ model.B.T + model.c + model.noise[(firsts + t) % count]
            if t >= 0:
                signal[:, t] = (x - problem.target) @ signals.q.T + (u - problem.operating_input) @ signals.r.T
                if problem.input_limit is not None:
                    clipped[:, t] = (u == problem.input_limit[:, None]).any(axis=(0, 2))
    signal = signal.reshape(-1, len(signals.q))[:count]
    return np.where(np.abs(signal) < 1e100, signal, np.nan), float(clipped.ravel()[:count].mean())


def _correlation_time(noise: Array) -> float:
    """The steps over which the noise stays alike: its autocorrelation, summed until that first fades."""
    head = noise[:CORRELATION_ROWS] - noise[:CORRELATION_ROWS].mean(axis=0)
    sums = np.fft.irfft(np.abs(np.fft.rfft(head, 2 * len(head), axis=0)) ** 2, axis=0)[: len(head) // 2]
    correlation = sums[1:] / np.maximum(sums[0], 1e-300)
    return float(1 + 2 * (correlation * np.cumprod(correlation > FADED, axis=0)).sum(axis=0).max())
