"""Least-squares identification of x' = Ax + Bu + Ed + c + w, with the checks that say whether to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.tables.logs import Log

HELD_OUT = 0.2  # of the log, which leaves the test's model nearly as good as the delivered one
HORIZON, LAGS = 10, 20  # steps ahead and back, over which a missing state or a delay shows
# A model needs this many transitions, or so many for each coefficient of a state, for its errors to be known.
MIN_TRANSITIONS, TRANSITIONS_PER_COEFFICIENT = 30, 5
# A correlation of the residuals counts if it is this large, and this many standard errors.
CORRELATED, SIGNIFICANT = 0.1, 4
# An input with less of its spread its own than this was mostly set by feedback.
CLOSED_LOOP = 0.2
# A column is a combination of the others if less than this share of its spread is its own.
DEPENDENT = 1e-6
# An input's effect is seen at this many standard errors, and well known at that many.
SEEN, KNOWN = 3.5, 10.0
OUTLIER = 10.0  # standard deviations, which even heavy-tailed noise seldom reaches
# A residual below these shares of a column's spread, or of its level, is the regression's round-off.
SPREAD_ROUND_OFF, LEVEL_ROUND_OFF = 1e-9, 1e-12
_DITHER = "Record again with a random signal added to each input"


class Model:
    """The plant that fits a log whose columns are n states, m inputs and then any measured disturbances.

    `residuals` is w, a row a transition. `noise` adds the disturbances' effect about their mean, because
    a controller that sees only the state meets that as noise too.
    """

    def __init__(self, log: Log, names: Sequence[str], n: int, m: int) -> None:
        self.log, self.names, self.n, self.m = log, tuple(names), n, m
        count, size = len(log.starts), len(names) + 1
        if count < (needed := max(MIN_TRANSITIONS, TRANSITIONS_PER_COEFFICIENT * size)):
            raise InputError(
                f"the log has {count} usable transitions in {len(log.values):,} rows, and this model needs "
                f"at least {needed}. Record for longer" + "".join(f"; {note}" for note in log.notes[-2:])
            )
        z, after = log.values[log.starts], log.values[log.starts + 1, :n]
        if (size_of := np.abs(z).max(axis=0)).max() > 1e100:
            raise InputError(f"{names[size_of.argmax()]!r} reaches {size_of.max():.3g}; empty such cells")
        self.mean, self.spread, self.range = z.mean(axis=0), z.std(axis=0), (z.min(axis=0), z.max(axis=0))
        for i in np.flatnonzero(self.range[0] == self.range[1])[:1]:
            remedy = _DITHER if n <= i < n + m else "Leave it out of the task"
            raise InputError(f"{names[i]!r} never changes, so the log does not show its effect. {remedy}")
        # Orthonormal regressors keep every refit well conditioned, whatever the units.
        self.basis, triangle = np.linalg.qr(np.column_stack([(z - self.mean) / self.spread, np.ones(count)]))
        _, singular, right = np.linalg.svd(triangle)
        inverse = right.T / np.maximum(singular, 1e-15 * singular[0])
        self.own_share = 1 / (np.linalg.norm(inverse, axis=1)[:-1] * np.sqrt(count))
        self._require_independent()
        self._unmix = scipy.linalg.solve_triangular(triangle, np.eye(size))
        self._unmix[:-1] /= self.spread[:, None]
        self.coordinates = self.basis.T @ after
        self.residuals = (after - self.basis @ self.coordinates) * np.sqrt(count / (count - size))
        self.A, self.B, self.E, self.c = self.matrices(self.coordinates)
        self.noise = self.residuals + (z - self.mean)[:, n + m :] @ self.E.T
        self.round_off = np.maximum(SPREAD_ROUND_OFF * self.spread[:n], LEVEL_ROUND_OFF * size_of[:n])
        self.error = np.maximum(self.residuals.std(axis=0), self.round_off)

    def matrices(self, coordinates: Array) -> tuple[Array, Array, Array, Array]:
        """A, B, E, and c with the disturbances at their mean, for one fit or a stack of them."""
        n, m = self.n, self.m
        theta = np.swapaxes(self._unmix @ coordinates, -1, -2)
        c = theta[..., -1] - theta[..., : n + m] @ self.mean[: n + m]
        return theta[..., :n], theta[..., n : n + m], theta[..., n + m : -1], c

    def leverage(self, x: Array, u: Array) -> float:
        """The variance of the prediction at (x, u), as a share of the residuals' variance."""
        z = np.r_[np.r_[x, u] - self.mean[: self.n + self.m], np.zeros(self.E.shape[1]), 1.0]
        return float(np.sum((z @ self._unmix) ** 2))

    @cached_property
    def autocorrelation(self) -> Array:
        """Of each state's residual, a row for each lag from 1 on. No pair spans a gap."""
        scaled, starts = self.residuals / self.error, self.log.starts
        lags = range(1, min(LAGS, len(scaled) // 4) + 1)
        pairs = ((scaled[k:], scaled[:-k], (starts[k:] - starts[:-k] == k)[:, None]) for k in lags)
        return np.array([np.einsum("ij,ij->j", a * joined, b) for a, b, joined in pairs]) / len(scaled)

    def warnings(self) -> list[str]:
        """Warnings about the fit. Raises `InputError` if the log does not show what the inputs do."""
        found, count = self._excitation(), len(self.residuals)
        correlation = self.autocorrelation
        lag, i = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
        if abs(correlation[lag, i]) > max(CORRELATED, SIGNIFICANT / np.sqrt(count)):
            found.append(
                f"the residuals of {self.names[i]!r} are correlated ({correlation[lag, i]:.2f} at lag "
                f"{lag + 1}): a state is missing, an input acts late, or the sensor is noisy. The model is "
                "then biased and the confidence is not assured. Log more states, or sample more slowly"
            )
        size = np.abs(self.residuals / self.error)
        row, i = np.unravel_index(size.argmax(), size.shape)
        if size[row, i] > OUTLIER:
            found.append(
                f"{self.names[i]!r} at line {self.log.lines[self.log.starts[row] + 1]} is {size[row, i]:.0f} "
                "standard deviations from its prediction. If that is a faulty reading, empty the cell"
            )
        return found

    def _require_independent(self) -> None:
        dependent = np.flatnonzero(self.own_share < DEPENDENT)
        for i in dependent[(self.n <= dependent) & (dependent < self.n + self.m)][:1]:
            raise InputError(self._not_excited(i))
        if len(dependent):
            names = ", ".join(repr(self.names[i]) for i in dependent)
            raise InputError(f"{names} are linear functions of one another; leave one out of the task")

    def _not_excited(self, i: int) -> str:
        return (
            f"the input {self.names[i]!r} was not excited enough: only {100 * self.own_share[i]:.2g} % of "
            f"its spread is independent of the other columns, as in a closed-loop log. {_DITHER}"
        )

    def _excitation(self) -> list[str]:
        n, m, found = self.n, self.m, []
        errors = np.outer(self.error, np.linalg.norm(self._unmix[n : n + m], axis=1))
        t_ratios = (np.abs(self.B) / errors).max(axis=0)
        for i, seen in enumerate(t_ratios, n):
            if seen < SEEN and self.own_share[i] < CLOSED_LOOP:
                raise InputError(self._not_excited(i))
            if seen < KNOWN:
                found.append(
                    f"the input {self.names[i]!r} was weakly excited: its effect is known only to "
                    f"±{100 / max(seen, 0.01):.0f} %. Record for longer, or move it more"
                )
        if t_ratios.max() < SEEN:
            raise InputError(
                "the inputs were not excited enough: none has an effect that stands out from the noise. "
                "Check the columns, record for longer, or move the inputs more"
            )
        return found


@dataclass(frozen=True)
class HeldOut:
    """Predictions of the last fifth of a log, by a model fitted to the rest.

    Keys are steps ahead. `error` is each state's root-mean-square error, and `no_change` that of
    predicting that the state stays as it is. `predicted` has NaN where a gap is in the way.
    """

    rows: Array
    predicted: dict[int, Array]
    error: dict[int, Array]
    no_change: dict[int, Array]


def held_out(model: Model) -> HeldOut:
    """Test the fit on rows that it has not seen."""
    log, n = model.log, model.n
    cut = int(len(log.starts) * (1 - HELD_OUT))
    known, after = model.basis[:cut], log.values[log.starts[:cut] + 1, :n]
    # Shifted by the mean, so that an input which first moves in the held-out rows is given no large effect.
    coordinates = np.linalg.lstsq(known.T @ known, known.T @ (after - model.mean[:n]), rcond=1e-10)[0]
    A, B, E, c = model.matrices(coordinates)
    c = c + model.mean[:n] - E @ model.mean[n + model.m :]
    first = log.starts[cut]
    values, joined = log.values[first:], np.zeros(len(log.values) - first, dtype=bool)
    joined[log.starts[cut:] - first] = True
    measured = x = values[:, :n]
    drive = np.where(joined[:, None], values[:, n:] @ np.hstack([B, E]).T + c, np.nan)
    result = HeldOut(np.arange(first, len(log.values)), {}, {}, {})
    for steps in range(1, HORIZON + 1):
        x = np.vstack([np.full(n, np.nan), (x @ A.T + drive)[:-1]])
        rows = np.flatnonzero(np.isfinite(x).all(axis=1))
        if steps in (1, HORIZON) and len(rows):
            result.predicted[steps] = x
            for errors, guess in ((result.error, x[rows]), (result.no_change, measured[rows - steps])):
                errors[steps] = np.sqrt(np.mean((measured[rows] - guess) ** 2, axis=0))
    return result
