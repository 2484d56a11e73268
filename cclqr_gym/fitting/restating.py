"""A model and a task as one problem, which every command takes."""

from itertools import count
from typing import Any

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.constraints import (
    Constraint,
    InputConstraint,
    OnFirstStates,
    OutputConstraint,
    QuadraticConstraint,
    RateConstraint,
    StateConstraint,
)
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.task import Task
from cclqr_gym.problem.noise import Recorded

from .identification.model import Model

# The numbers kept as the problem's noise: a file of a few megabytes, which every command loads quickly.
MAX_NOISE_VALUES = 200_000


def fitted_problem(task: Task, outline: Problem, model: Model, drift: Array, notes: list[str]) -> Problem:
    """The `outline`, which has its set point, on the model's plant. Its states are the outputs, then the hidden ones.

    The hidden states are a filter of the past outputs and inputs, so the noise enters the outputs alone.
    """
    record, regressors, p, n = model.record, model.regressors, outline.n, model.order
    weights = np.vstack([model.coefficients[:, :-1], np.hstack([regressors.G, regressors.F])])
    of_taps, more = weights[:, : record.width] / record.std, n - p
    gain = task.initial_gain
    if more and gain is not None:
        gain = None
        notes.append("initial_gain is left out of the fitted problem, which has states that are not logged")
    changes: dict[str, Any] = {
        "A": np.hstack([of_taps[:, :p], weights[:, record.width :]]),
        "B": of_taps[:, p : p + outline.m],
        "delay": model.delay,
        "noise": Recorded(_kept(model.noise) + drift, matrix=np.eye(n, p)),
        "states": [*outline.states, *_hidden_names(more, outline.states)],
        "outputs": outline.states,
        "Q": np.pad(outline.Q, (0, more)),
        "N": np.pad(outline.N, ((0, more), (0, 0))),
        "constraints": [_lengthened(limit, p, more) for limit in outline.constraints],
        "target": np.pad(outline.target, (0, more)),
        "operating_input": outline.operating_input,
    }
    try:
        return outline.replace(**changes, initial_gain=gain, integral=task.integral)
    except InputError as error:
        raise InputError(f"on the fitted plant, {error}") from None


def _kept(noise: Array) -> Array:
    """The noise with no mean. Of a long record, a random part: a regular one could follow a cycle."""
    if noise.size > MAX_NOISE_VALUES:
        rows = np.random.default_rng(0).choice(len(noise), MAX_NOISE_VALUES // noise.shape[1], replace=False)
        noise = noise[np.sort(rows)]
    return noise - noise.mean(axis=0)


def _hidden_names(wanted: int, taken: tuple[str, ...]) -> list[str]:
    free = (name for i in count(1) if (name := f"hidden{i}") not in taken)
    return [next(free) for _ in range(wanted)]


def _lengthened(limit: Constraint, n: int, more: int) -> Constraint:
    """A limit on n states, for a state that has `more` after them."""
    if not more or type(limit) in (InputConstraint, OutputConstraint, RateConstraint):
        return limit
    if type(limit) is StateConstraint:
        return limit._with(q=np.pad(limit.q, (0, more)))
    if type(limit) is QuadraticConstraint:
        return limit._with(quadratic=np.pad(limit.quadratic, (0, more)), center=np.pad(limit.center, (0, more)))
    return OnFirstStates(limit, n)._with(delta=limit.delta, name=limit.name)
