"""The start that the user gave, as an actor on the learner's window."""

import warnings
from typing import Any

import numpy as np

from cclqr_gym import Controller, InputWarning
from cclqr_gym.core.validation import Array, matrix
from cclqr_gym.problem.arguments import exploration_std
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.problem.windows import as_window, steady_offset
from cclqr_gym.sampling.actor import Actor


def given_start(prior: PriorKnowledge, gain: Any, exploration: Any) -> tuple[Array | None, Array | None]:
    """The starting gain and the exploration that the user gave, to the learner or else in the problem."""
    m, n, outputs = len(prior.operating_input), len(prior.target), len(prior.output_target)
    if gain is None and prior.unusable_gain:
        note = "the problem's initial_gain is on states that are not all measured, so the learner finds its own start"
        warnings.warn(note, InputWarning, stacklevel=4)
    if gain is not None:  # on the latest output, or on the window too
        gain = matrix("initial_gain", gain, m, n if np.array(gain, dtype=object).size == m * n else outputs)
        gain = np.pad(gain, ((0, 0), (0, n - gain.shape[1])))
    return (
        prior.initial_gain if gain is None else gain,
        prior.exploration if exploration is None else exploration_std(exploration, m),
    )


def windowed_start(
    controller: Controller, prior: PriorKnowledge, history: int | None, affine: bool
) -> tuple[int, Array, Array | None]:
    """The history, the gain on its window and the offset at the set point, for a controller to start from."""
    steps, K, offset = as_window(controller, prior.output_target, prior.operating_input, history)
    history = steps or prior.default_history if history is None else history
    shift = steady_offset(K, offset, prior.windowed(steps).target, prior.operating_input)
    if shift.any() and not affine:
        note = "the controller to start from has an offset, which is left out; give affine=True to keep it"
        warnings.warn(note, InputWarning, stacklevel=4)
    return history, prior.lengthened(K, history), shift if affine else None


def untrained(prior: PriorKnowledge, gain: Array | None, exploration: Array | None, offset: Array | None) -> Actor:
    """The actor before any interaction: zero, but for what the user gave."""
    m, n = len(prior.operating_input), len(prior.target)
    K = np.zeros((m, n)) if gain is None else gain
    weights = np.column_stack([-K, np.zeros(m) if offset is None else offset])
    return Actor(weights, np.diag(np.zeros(m) if exploration is None else exploration))
