"""The model of a record, and the high-order ARX model that stands for every other model the record allows."""

from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

from .excitation import excitation_notes, input_links, require_independent
from .lags import best_window, dead_times, first_lags
from .model import Model
from .record import TRANSITIONS_PER_COEFFICIENT, Record
from .regressors import Regressors
from .resonance import with_resonance
from .selection import select

# The order and dead times are chosen on this many transitions. More would add states that no controller gains from.
CHOICE_ROWS = 30_000
# The high-order model's least steps of every column, and of the inputs: two lags can mimic any plant's response to
# one sine.
HIGH_ORDER_WINDOW, HIGH_ORDER_INPUT_WINDOW = 2, 5
HIGH_ORDER_RESONANCES = 3  # at most; each is only faintly seen, or the model would have it
SHALLOW = 10  # steps of past, which a dead time may well exceed
HIGH_ORDER_TRANSITIONS = 3  # for each of its coefficients; with fewer, its residuals no longer show the noise


@dataclass(frozen=True)
class Structure:
    """What the user has fixed of a model. None leaves it to the data."""

    order: int | None = None
    delay: Array | None = None


@dataclass(frozen=True)
class Identification:
    """The `model` to design on, and warnings. `high_order` is None where the record is too short to fit it.

    That ARX model has every regressor of the model, a long window of every column with no dead time, and any ringing
    that is left. Its coefficients' uncertainty therefore covers the order and the dead time too.
    `shows_whole_state` says that not even AICc, which errs towards too large a model, finds a use for anything but
    the present row.
    """

    model: Model
    high_order: Model | None
    shows_whole_state: bool
    is_open_loop: bool
    structure: Structure
    notes: tuple[str, ...]


def identify(record: Record, structure: Structure) -> Identification:
    """Raises `InputError` if the record does not show what the inputs do, or is too short for the structure."""
    at_once = Model(record, Regressors.window(np.zeros(record.width, int), 1))
    require_independent(at_once)
    _require_room(record, structure)
    part = record.busiest(CHOICE_ROWS)
    window = best_window(part, delay := dead_times(part))
    links = input_links(part, window)
    notes = excitation_notes(at_once, Model(record, Regressors.window(first_lags(record, delay), window)), links)
    if record.depth < SHALLOW:
        notes.append(
            f"the log is broken so often that it cannot show an effect that comes over {record.depth} step(s) late. "
            "The bound assumes that there is none"
        )
    model = Model(record, _chosen(part, structure, delay, window))
    wider = _wider(model, np.maximum(delay, model.delay), window)
    for _ in range(HIGH_ORDER_RESONANCES):
        if (ringing := with_resonance(wider, part)) is None:
            break
        wider = ringing
    has_room = wider.used(record).sum() >= HIGH_ORDER_TRANSITIONS * wider.size
    is_whole = (
        window == 1 and not len(wider.F) and not delay.any() and model.order == record.p and not model.delay.any()
    )
    high_order = Model(record, wider) if has_room else None
    return Identification(model, high_order, bool(is_whole), bool(links.is_open_loop.all()), structure, tuple(notes))


def model_of(record: Record, structure: Structure) -> Model:
    """The model alone, with no test of the record."""
    part = record.busiest(CHOICE_ROWS)
    delay = dead_times(part)
    return Model(record, _chosen(part, structure, delay, best_window(part, delay)))


def _chosen(record: Record, structure: Structure, delay: Array, window: int) -> Regressors:
    hidden = None if structure.order is None else structure.order - record.p
    if structure.delay is None:
        return select(record, hidden, delay, window, may_move=True)
    return select(record, hidden, structure.delay, best_window(record, structure.delay), may_move=False)


def _wider(model: Model, delay: Array, window: int) -> Regressors:
    record, own = model.record, model.regressors
    window = max(window, HIGH_ORDER_WINDOW)
    more = max(HIGH_ORDER_INPUT_WINDOW - window, 0)
    wider = Regressors.window(np.zeros(record.width, int), first_lags(record, delay + more) + window)
    shared = (own.columns[:, None] == wider.columns) & (own.lags[:, None] == wider.lags)
    return replace(wider, F=own.F, G=own.G @ shared, burn_in=max(wider.burn_in, own.burn_in))


def _require_room(record: Record, structure: Structure) -> None:
    if structure.order is not None and structure.order < record.p:
        raise InputError(f"order counts the outputs among its states, so it must be at least {record.p}")
    hidden, delay = (structure.order or record.p) - record.p, 0 if structure.delay is None else structure.delay.max()
    # A hidden state has a coefficient in the prediction, and as much again in its own step.
    needed = TRANSITIONS_PER_COEFFICIENT * (record.width + 1 + 2 * hidden)
    if (found := (record.age >= delay).sum()) < needed:
        raise InputError(
            f"a model of order {hidden + record.p} with a delay of {delay} needs {needed:,} transitions that have that "
            f"much past, and the log has {found:,}. Lower the order or the delay, or record for longer"
        )
