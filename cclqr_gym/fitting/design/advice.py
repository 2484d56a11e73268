"""What to record next, where a log certifies no controller."""

import math

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.problem.definition import Problem

LEAST_FACTOR, MOST_FACTOR = 2, 100  # times the log's length: less changes little, and more is no longer an estimate
RISEN = 1 - 1 / math.e  # the share of its final change that a step response has made after one time constant
MOVES_PER_TIME_CONSTANT = 10  # feedback is faster than the plant, so the test must be too
HORIZON_SHARE, MAX_HORIZON = 0.1, 1000  # a response that takes more of the log, or more steps, is not shown by it
SETTLED = 0.02  # the share of its size by which a settled response still moves
BEYOND = 1.3  # times its settling time, so that a response is seen to stay
RUNAWAY = 2500  # times an output's standard deviation: such a response soon dwarfs all that the log has seen
SHORTEST_HORIZON, ENOUGH_DRAWS = 20, 100


def settling_steps(model: Model) -> int:
    """The steps over which the model's step responses are worth looking at."""
    record, shortest = model.record, SHORTEST_HORIZON + int(model.delay.max())
    longest = max(min(int(HORIZON_SHARE * len(model.rows)), MAX_HORIZON) + int(model.delay.max()), shortest)
    unit = record.std[record.p : record.p + record.m] / record.std[: record.p, None]
    with np.errstate(over="ignore", invalid="ignore"):
        responses = model.step_responses(longest) * unit
        still_to_go = np.abs(responses - responses[-1]).max(axis=(1, 2))
    if not still_to_go[0] < RUNAWAY:
        return shortest
    settled = np.flatnonzero(still_to_go > SETTLED * still_to_go.max()).max(initial=0)
    return int(np.clip(BEYOND * settled, shortest, longest))


def least_known_input(model: Model, coefficients: Array) -> int:
    """The input whose first effects scatter most over draws of the coefficients, for their size."""
    steps = SHORTEST_HORIZON + model.regressors.lags.max()
    pulses = np.diff(model.step_responses(steps, coefficients[:ENOUGH_DRAWS]), axis=1) / model.error[:, None]
    size = (pulses.mean(axis=0) ** 2).sum(axis=(0, 1))
    return int((pulses.var(axis=0).sum(axis=(0, 1)) / np.maximum(size, 1e-300)).argmax())


def next_test(outline: Problem, model: Model, input: int, factor: float) -> str:
    """A test that moves the given input, and is about `factor` times as long as the log."""
    record, column = model.record, outline.n + input
    rows = float(f"{len(record) * np.clip(factor, LEAST_FACTOR, MOST_FACTOR):.2g}")
    # The whole of the logged range, and twice the part of the input that was no feedback, if the limits allow.
    size = max(np.ptp(record.range[:, column]) / 2, 2 * record.std[column])
    if outline.input_limit is not None:
        size = min(size, np.ptp(outline.input_limit[:, input]) / 2)
    response = np.linalg.norm(model.step_responses(settling_steps(model))[..., input] / model.error, axis=1)
    rise = int(np.argmax(response >= RISEN * response.max())) - model.delay[input]
    hold = max(rise // MOVES_PER_TIME_CONSTANT, 1)
    duration = "" if outline.dt is None or not outline.time_unit else f" ({rows * outline.dt:,.6g} {outline.time_unit})"
    return (
        f"Record about {rows:,.0f} more rows{duration}, with a signal added to {record.names[column]!r} that takes the "
        f"values ±{float(f'{size:.2g}'):g} at random, drawn anew every {'step' if hold == 1 else f'{hold} steps'}, and "
        "give fit both logs"
    )
