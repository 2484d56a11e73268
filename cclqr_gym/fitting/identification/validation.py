"""The tests that say whether to believe a model: of its residuals, and on rows that it has not seen."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.tables.logs import Log

from .criteria import NEGLIGIBLE_VARIANCE
from .identify import Structure, model_of
from .model import Model
from .record import Record

HELD_OUT = 0.2  # of the log, which leaves the test's model nearly as good as the delivered one
HORIZON, LAGS = 10, 20  # steps ahead, and back beyond the dead time, over which a missing state shows
# A correlation of the residuals counts if it is this large, and this many standard errors.
CORRELATED, SIGNIFICANT = 0.1, 4
OUTLIER = 10.0  # standard deviations, which even heavy-tailed noise seldom reaches
OVERFITTED = 2  # held-out errors this many times the residuals are more than sampling would give


@dataclass(frozen=True)
class Correlations:
    """Of each output's residual with its `own` past, at [lag - 1, output], and with the `inputs` that came
    before it, at [lag - 1, output, input]. One beyond `limit` is more than chance, and large enough to matter.
    """

    own: Array
    inputs: Array
    limit: float


@dataclass(frozen=True)
class HeldOut:
    """Predictions of the last fifth of a log, by a model chosen and fitted on the rest.

    Keys are steps ahead. `error` is each output's root-mean-square error, and `no_change` that of
    predicting that the output stays as it is. `predicted` has a row for each of `rows`, and NaN after a gap.
    """

    rows: Array
    predicted: dict[int, Array]
    error: dict[int, Array]
    no_change: dict[int, Array]


def correlations(model: Model) -> Correlations:
    """No pair spans a gap."""
    record, rows = model.record, model.rows
    scaled, count = model.residuals / model.error, len(rows)
    inputs, own, crossed = record.values[rows, record.p : record.p + record.m], [], []
    for lag in range(min(LAGS + model.delay.max(), count // 4) + 1):
        later = scaled[lag:] * (rows[lag:] - rows[: count - lag] == lag)[:, None]
        own.append(np.einsum("ij,ij->j", later, scaled[: count - lag]))
        crossed.append(later.T @ inputs[: count - lag])
    limit = max(CORRELATED, SIGNIFICANT / np.sqrt(count))
    # A transition's input is one step older than its residual.
    return Correlations(np.array(own[1 : LAGS + 1]) / count, np.array(crossed[:-1]) / count, limit)


def held_out(record: Record, structure: Structure) -> HeldOut:
    """Test the whole procedure on rows that it has not seen."""
    p, cut = record.p, int(len(record) * (1 - HELD_OUT))
    model, first = model_of(record.first(cut), structure), record.starts[cut]
    rows = record.starts[model.regressors.used(record)]
    measured = record.values[first:, :p] * record.std[:p] + record.mean[:p]
    surprises = np.full(measured.shape, np.nan)
    surprises[rows[rows >= first] + 1 - first] = model.errors(record)[rows >= first]
    result, missed = HeldOut(np.arange(first, len(record.values)), {}, {}, {}), np.zeros(measured.shape)
    # The error some steps ahead is the model's response to the errors that each of those steps brings.
    for steps, response in enumerate(model.responses(np.eye(p), np.zeros((record.m, p)), HORIZON), 1):
        missed = missed + surprises @ response.T
        surprises = np.vstack([np.full(p, np.nan), surprises[:-1]])
        if steps in (1, HORIZON) and len(known := np.flatnonzero(np.isfinite(missed).all(axis=1))):
            result.predicted[steps] = measured - missed
            result.error[steps] = np.sqrt(np.mean(missed[known] ** 2, axis=0))
            result.no_change[steps] = np.sqrt(np.mean((measured[known] - measured[known - steps]) ** 2, axis=0))
    return result


def validation_notes(model: Model, found: Correlations, test: HeldOut, log: Log, structure: Structure) -> list[str]:
    """A warning for each test that the model fails."""
    names, notes = model.record.names, []
    remedy = "Leave out --order and --delay"
    if structure.order is None and structure.delay is None:
        remedy = "The plant may not be linear, or may have changed during the log"
    lag, i = np.unravel_index(np.abs(found.own).argmax(), found.own.shape)
    if abs(found.own[lag, i]) > found.limit:
        notes.append(
            f"the residuals of {names[i]!r} are correlated with their own past ({found.own[lag, i]:.2f} at lag "
            f"{lag + 1}), so the model lacks a state. {remedy}"
        )
    lag, i, j = np.unravel_index(np.abs(found.inputs).argmax(), found.inputs.shape)
    if abs(found.inputs[lag, i, j]) > found.limit:
        notes.append(
            f"the residuals of {names[i]!r} are correlated with the input {names[model.record.p + j]!r} "
            f"({found.inputs[lag, i, j]:.2f} at lag {lag + 1}), so the model lacks a part of its effect. {remedy}"
        )
    size = _surprises(model)
    if size.max() > OUTLIER:
        row, i = np.argwhere(size > max(OUTLIER, size.max() / 2))[0]  # its echo in the next step can be larger
        notes.append(
            f"{names[i]!r} at {log.place(model.rows[row] + 1)} is {size[row, i]:.0f} standard deviations from its "
            "prediction. If that is a faulty measurement, empty the cell"
        )
    if 1 in test.error and (worse := test.error[1] / model.error).max() > OVERFITTED:
        notes.append(
            f"{names[worse.argmax()]!r} is predicted {worse.max():.2g} times worse on the "
            "held-out rows than on the rest: the plant changed, is not linear, or was excited only late"
        )
    return notes


def _surprises(model: Model) -> Array:
    """Each residual in standard deviations: alone, or beside the other outputs' if that makes it stand out more."""
    scaled = model.residuals / model.error
    precision = np.linalg.inv(scaled.T @ scaled / len(scaled) + NEGLIGIBLE_VARIANCE * np.eye(model.record.p))
    return np.maximum(np.abs(scaled), np.abs(scaled @ precision) / np.sqrt(np.diag(precision)))
