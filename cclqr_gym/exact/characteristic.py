"""The characteristic function of c·(d - mean) for each law of noise, at t = step, 2·step, ..., count·step."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import scipy
from numpy.typing import NDArray

from cclqr_gym.core.validation import Array
from cclqr_gym.problem.noise import Mixture, Noise, Recorded, StudentT, Uniform

Complex = NDArray[Any]  # real for a symmetric law

NORMAL_EXTENT = 9.0  # standard deviations
GAUSSIAN_DOF = 1e12  # beyond this, Student's law is a Gaussian's to round-off
LOG_NEGLIGIBLE = 70.0  # a chance of exp(-70) shows in no digit
# Student's function is tabulated at these logarithms of its argument, which gives a spline ten digits.
LOG_ARGUMENTS = np.arange(-20, 12, 0.01)
# With four bins for each t, a sample lies within a phase of π/4 from its bin, and 14 terms of exp give 12 digits.
BINS_PER_POINT, TAYLOR_TERMS = 4, 14
FEW_SAMPLES = 24  # distinct ones, which are summed as quickly as they would be transformed
CACHE_SIZED = 2**15  # numbers in an array that stays in the processor's cache


class Characteristic(Protocol):
    """Each row of `c` is one term. A term takes about `per_term` + `per_point`·count units of work."""

    per_term: int
    per_point: int
    has_density: bool  # so that the function cannot come back once it has decayed, as a lattice's does

    def extent(self, c: Array) -> float:
        """A size that the sum of the terms never exceeds, but for a chance that is lost in round-off."""

    def values(self, c: Array, step: float, count: int) -> Complex:
        """A row of values for each term."""

    def slopes(self, c: Array, step: float, weights: Complex) -> Array:
        """The gradient by c of the imaginary part of the sum of `weights`·values."""


def points(step: float, count: int) -> Array:
    return step * np.arange(1, count + 1)


class _OfMixture:
    def __init__(self, weights: Array, means: Array, covariances: Array) -> None:
        self.components = list(zip(weights / weights.sum(), means, covariances, strict=True))
        self.per_term, self.per_point, self.has_density = 0, len(self.components), False

    def extent(self, c: Array) -> float:
        means = np.max([np.abs(c @ mean) for _, mean, _ in self.components], axis=0)
        variances = np.max([np.sum(c @ covariance * c, axis=1) for *_, covariance in self.components], axis=0)
        return float(means.sum()) + NORMAL_EXTENT * math.sqrt(max(variances.sum(), 0.0))

    def _parts(self, c: Array, t: Array) -> Iterator[tuple[Complex, Array, Array]]:
        for weight, mean, covariance in self.components:
            pull = c @ covariance
            exponent = np.outer(1j * (c @ mean), t) - np.outer(np.sum(pull * c, axis=1), t**2 / 2)
            yield weight * np.exp(exponent), mean, pull

    def values(self, c: Array, step: float, count: int) -> Complex:
        return functools.reduce(np.add, (part for part, *_ in self._parts(c, points(step, count))))

    def slopes(self, c: Array, step: float, weights: Complex) -> Array:
        t, total = points(step, weights.shape[1]), np.zeros(c.shape)
        for part, mean, pull in self._parts(c, t):
            weighted = weights * part
            total += np.outer(weighted.real @ t, mean) - (weighted.imag @ t**2)[:, None] * pull
        return total


class _OfUniform:
    def __init__(self, noise: Uniform) -> None:
        self.halves = (noise.high - noise.low) / 2
        self.per_term, self.per_point, self.has_density = 0, len(self.halves), True

    def extent(self, c: Array) -> float:
        return float(np.sum(np.abs(c) @ self.halves))

    def values(self, c: Array, step: float, count: int) -> Complex:
        t = points(step, count) / np.pi
        return functools.reduce(np.multiply, (np.sinc(np.outer(each, t)) for each in (c * self.halves).T))

    def slopes(self, c: Array, step: float, weights: Complex) -> Array:
        t = points(step, weights.shape[1])
        weighted, total = weights.imag * self.values(c, step, len(t)), np.zeros(c.shape)
        for j, half in enumerate(self.halves):
            x = np.outer(c[:, j] * half, t)
            is_small = np.abs(x) < 1e-3  # where the closed form cancels
            safe = np.where(is_small, 1.0, x)
            total[:, j] = half * (weighted * np.where(is_small, -x / 3, 1 / np.tan(safe) - 1 / safe)) @ t
        return total


class _OfStudent:
    per_term, per_point, has_density = 0, 2, True

    def __init__(self, noise: StudentT) -> None:
        self.covariance, self.spline = noise.covariance, _student_table(min(noise.dof, GAUSSIAN_DOF))

    def extent(self, c: Array) -> float:
        return math.inf

    def _arguments(self, c: Array, step: float, count: int) -> tuple[Array, Array]:
        variance = np.maximum(np.sum(c @ self.covariance * c, axis=1), 1e-200)
        logs = np.log(variance)[:, None] / 2 + np.log(points(step, count))
        return np.clip(logs, LOG_ARGUMENTS[0], LOG_ARGUMENTS[-1]), variance

    def values(self, c: Array, step: float, count: int) -> Complex:
        return np.exp(-np.exp(self.spline(self._arguments(c, step, count)[0])))

    def slopes(self, c: Array, step: float, weights: Complex) -> Array:
        logs, variance = self._arguments(c, step, weights.shape[1])
        exponent = np.exp(self.spline(logs))
        by_log = -np.sum(weights.imag * np.exp(-exponent) * exponent * self.spline(logs, 1), axis=1)
        return (by_log / variance)[:, None] * (c @ self.covariance)


@functools.lru_cache(maxsize=16)
def _student_table(dof: float) -> Any:
    """log(-log φ) against log t, at unit variance. The closed form's Bessel function is slow, and overflows.

    The law is a normal whose variance is (dof - 2)/χ², and the trapezoid rule in log χ² is exact to round-off.
    """
    width = math.sqrt(4 * LOG_NEGLIGIBLE / dof)
    x = np.arange(-width - 2 * LOG_NEGLIGIBLE / dof, min(width, 5.0), min(0.1, math.sqrt(0.5 / dof)))
    chances = scipy.special.softmax(dof / 2 * (x - np.expm1(x)))
    exponents = -np.outer(np.exp(2 * LOG_ARGUMENTS), (1 - 2 / dof) * np.exp(-x) / 2)
    loss = -np.expm1(exponents) @ chances
    far = scipy.special.logsumexp(exponents[loss > 0.5], b=chances, axis=1)
    return scipy.interpolate.CubicSpline(LOG_ARGUMENTS, np.log(-np.r_[np.log1p(-loss[loss <= 0.5]), far]))


class _OfRecording:
    """The mean of exp(it·c·d) over the samples, by a Taylor series about each bin and a fast Fourier transform."""

    per_point, has_density = FEW_SAMPLES, False

    def __init__(self, noise: Recorded) -> None:
        self.samples, self.per_term = noise.samples - noise.mean, len(noise.samples)

    def extent(self, c: Array) -> float:
        return float(np.sum(np.abs(c) @ np.abs(self.samples).max(axis=0)))

    def _binned(self, c: Array, step: float, count: int) -> Iterator[tuple[slice, int, NDArray[np.intp], Array]]:
        """For a few terms at a time: their rows, the bins in a row, each sample's bin, and its phase from there."""
        bins = scipy.fft.next_fast_len(BINS_PER_POINT * count, real=True)
        size = max(CACHE_SIZED // max(len(self.samples), bins), 1)
        for first in range(0, len(c), size):
            rows = slice(first, first + size)
            place = (c[rows] * (step * bins / (2 * np.pi))) @ self.samples.T
            nearest = np.rint(place)
            index = nearest.astype(np.intp) % bins + bins * np.arange(len(place))[:, None]
            yield rows, bins, index.ravel(), ((place - nearest) * (2 * np.pi / bins)).ravel()

    def values(self, c: Array, step: float, count: int) -> Complex:
        found, series = np.empty((len(c), count), complex), _exponential_series(count)
        for rows, bins, index, phase in self._binned(c, step, count):
            moments, power = np.empty((TAYLOR_TERMS, len(c[rows]) * bins)), np.ones(len(phase))
            for moment in moments:
                moment[:] = np.bincount(index, power, len(moment))
                power *= phase
            spectra = scipy.fft.rfft(moments.reshape(TAYLOR_TERMS, -1, bins))[:, :, 1 : count + 1].conj()
            found[rows] = np.einsum("okt,ot->kt", spectra, series)
        return found / len(self.samples)

    def slopes(self, c: Array, step: float, weights: Complex) -> Array:
        count, found = weights.shape[1], np.empty(c.shape)
        series = _exponential_series(count) * points(step, count)
        for rows, bins, index, phase in self._binned(c, step, count):
            spectra = np.pad(series[:, None] * weights[rows], ((0, 0), (0, 0), (1, 0)))
            total = np.zeros(len(phase))
            for table in scipy.fft.irfft(spectra, bins)[::-1]:  # Horner's rule
                total *= phase
                total += table.take(index)
            found[rows] = total.reshape(-1, len(self.samples)) @ self.samples * (bins / 2)
        return found / len(self.samples)


def _exponential_series(count: int) -> Complex:
    """(ij)ⁿ/n! for each order n, and j = 1, ..., count."""
    ratios = 1j * np.arange(1, count + 1) / np.arange(1, TAYLOR_TERMS)[:, None]
    return np.vstack([np.ones(count), np.cumprod(ratios, axis=0)])


def characteristic(noise: Noise) -> Characteristic | None:
    """None for a user's own law. That includes a subclass of ours, which may draw something else."""
    if type(noise) is Mixture:
        return _OfMixture(noise.weights, noise.means - noise.mean, noise.covariances)
    if type(noise) is Uniform:
        return _OfUniform(noise)
    if type(noise) is StudentT:
        return _OfStudent(noise)
    if type(noise) is not Recorded:
        return None
    if len(np.unique(noise.samples[:, 0])) <= FEW_SAMPLES:
        rows, counts = np.unique(noise.samples, axis=0, return_counts=True)
        if len(rows) <= FEW_SAMPLES:
            return _OfMixture(counts, rows - noise.mean, np.zeros((len(rows), *noise.covariance.shape)))
    return _OfRecording(noise)
