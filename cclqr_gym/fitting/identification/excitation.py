"""Whether a log shows what its inputs do."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import r_factor
from cclqr_gym.core.validation import Array

from .criteria import nested_products
from .model import Model
from .record import DITHER, Record
from .regressors import DEPENDENT, Regressors

# An input was mostly set by feedback if the other columns leave less than this of its standard deviation unexplained.
CLOSED_LOOP = 0.2
# An input's effect is seen at this many standard errors, and well known at that many.
SEEN, KNOWN = 3.5, 10.0
# From this correlation, a tenth of an output's noise is an input's doing. It counts at that many standard errors.
LINKED, SURE = 0.3, 5.0
FOLLOWS = 0.99  # a correlation at which an input is a function of the output
CHANCE = 1e-6  # that an open-loop log is taken for one with feedback; real feedback stands out far more


@dataclass(frozen=True)
class Links:
    """How a log's inputs came about. One `is_open_loop` if the earlier outputs do not help to predict it.

    `same_row` is, at [output, input], the correlation between what is new in the two.
    """

    is_open_loop: Array
    same_row: Array


def input_links(record: Record, window: int) -> Links:
    """From a regression of the next outputs and inputs on a window of every column."""
    p, both = record.p, record.p + record.m
    past = Regressors.window(np.zeros(record.width, int), window)
    R, count = past.r_factor(replace(record, p=both)), past.used(record).sum()
    outputs = np.flatnonzero(past.columns < p)
    others = np.setdiff1d(np.arange(past.size), outputs)
    products = nested_products(r_factor(R[:, np.r_[others, outputs, -both:0]]), both)
    without, left = np.diag(products[len(others)]), np.maximum(np.diag(products[-1]), count * DEPENDENT**2)
    gain = (without[p:] / left[p:] - 1) * (count - past.size)
    same_row = products[-1][:p, p:] / np.sqrt(np.outer(left[:p], left[p:]))
    # Under feedback alone the past inputs hold all that the outputs do, so that test is blind to it.
    follows = np.abs(same_row).max(axis=0) >= FOLLOWS
    return Links((gain < scipy.special.chdtri(len(outputs), CHANCE)) & ~follows, same_row)


def require_independent(model: Model) -> None:
    """Refuse a log in which a column follows from the others of its row. The model is one without memory."""
    record = model.record
    dependent = np.flatnonzero(model.unexplained_share < DEPENDENT)
    for i in dependent[(record.p <= dependent) & (dependent < record.p + record.m)][:1]:
        raise InputError(_not_excited(model, i))
    if len(dependent):
        names = ", ".join(repr(record.names[i]) for i in dependent[:8]) + ", ..." * (len(dependent) > 8)
        raise InputError(f"{names} are linear functions of one another; leave one out of the task")


def excitation_notes(at_once: Model, model: Model, links: Links) -> list[str]:
    """Warnings about the inputs, from a model without memory and an ARX `model` that allows for the dead times.

    Raises `InputError` if the log does not show what the inputs do.
    """
    record = model.record
    ratios = [_effect(model, i) for i in range(record.p, record.p + record.m)]
    causes = "".join(notes := _same_row_notes(model, links, np.greater_equal(ratios, SEEN)))
    for i, seen in enumerate(ratios, record.p):
        if seen < SEEN and at_once.unexplained_share[i] < CLOSED_LOOP:
            raise InputError(causes or _not_excited(at_once, i))
        if seen < KNOWN:
            notes.append(
                f"the input {record.names[i]!r} was weakly excited: its effect is known only to "
                f"±{100 / max(seen, 1):.0f} %{' or worse' * (seen < 1)}. Record for longer, or move it more"
            )
    if max(ratios) < SEEN:
        raise InputError(
            causes
            or "the inputs were not excited enough: none has an effect that stands out from the noise, at once or "
            "after a dead time. Check the columns, record for longer, or move the inputs more"
        )
    return notes


def _same_row_notes(model: Model, links: Links, is_seen: Array) -> list[str]:
    """A warning if an output responds to the input of its own row, which no controller could have chosen from it."""
    record, response = model.record, model.step_responses(model.regressors.lags.max() + 2)[-1]
    # Feedback links the two as well. It pushes against the plant's response, and is not held up by a dead time.
    is_feedback = ~links.is_open_loop | is_seen & ((model.delay > 0) | (links.same_row * response < 0))
    linked = np.abs(links.same_row) * ~is_feedback
    if linked.max() < max(LINKED, SURE / np.sqrt(len(record))):
        return []
    output, input = np.unravel_index(linked.argmax(), linked.shape)
    return [
        f"{record.names[output]!r} responds to {record.names[record.p + input]!r} of the same row, and the model "
        "takes that for noise. A row's input should be the one that was applied after its outputs: if it was applied "
        "before them, move the inputs up a row"
    ]


def _effect(model: Model, column: int) -> float:
    """The standard errors by which a column's lags, together, stand out in the output that shows them best."""
    own = np.intersect1d(np.flatnonzero(model.regressors.columns == column), model.kept)
    if not len(own):
        return 0.0
    coordinates = np.linalg.lstsq(model.covariance_root[own], model.coefficients[:, own].T)[0]
    wald = (coordinates**2).sum(axis=0) / model.error**2
    return float(np.sqrt(max(wald.max() - len(own) + 1, 0.0)))  # each further lag adds 1 by chance alone


def _not_excited(model: Model, i: int) -> str:
    return (
        f"the input {model.record.names[i]!r} was not excited enough: only {100 * model.unexplained_share[i]:.2g} % of "
        f"its standard deviation is independent of the other columns, as in a closed-loop log. {DITHER}"
    )
