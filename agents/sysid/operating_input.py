"""Find the steady input that holds the target, for a task that leaves it out."""

from collections.abc import Callable

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.base import Sampler

from .model import Goal
from .rounds import designed, explored, first_rounds, fitted

LEAST_STEPS, STEPS_PER_SIGNAL = 3000, 500  # which place it to a few hundredths of the loop's standard deviation


def holding_input(sampler: Sampler, make_sampler: Callable[[int], Sampler]) -> tuple[Array | None, int]:
    """The steady input that holds the target, if the samples show one, and the steps that they took.

    `make_sampler` gives a sampler for a window of any length.
    """
    prior, m = sampler.prior.unwindowed(), len(sampler.prior.operating_input)
    goal = Goal(sampler.stated, None, affine=True, exploration=np.zeros((m, m)), seek_rest=True)
    budget = LEAST_STEPS + STEPS_PER_SIGNAL * (len(prior.output_target) + m)
    gain = sampler.prior.initial_gain
    weights = np.zeros((m, len(sampler.prior.target) + 1)) if gain is None else np.pad(-gain, ((0, 0), (0, 1)))
    rounds, rest, least = first_rounds(sampler, weights, None), None, sampler.prior.history
    while rounds.steps < budget:
        if (history := prior.history_of(rounds.actor.weights)) != sampler.prior.history:
            sampler = make_sampler(history)
        rounds = explored(sampler, rounds, goal, rounds.size(budget / 4))[0]
        rounds, estimate = fitted(rounds, prior, goal, least)
        rounds = designed(rounds, estimate, sampler, None)[0]
        if estimate is not None and rounds.is_held:
            rest = prior.operating_input + estimate.origin[estimate.size : -1]
    return rest, rounds.steps
