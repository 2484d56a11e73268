"""Whether the samples bear an estimate out, and how long a window the controller needs."""

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.certification.budget import TOLERANCE
from cclqr_gym.core.validation import Array
from cclqr_gym.fitting.identification.identify import CHOICE_ROWS
from cclqr_gym.fitting.identification.lags import best_window
from cclqr_gym.problem.prior import PriorKnowledge

from .design import design
from .experience import SINGLE_PRECISION, Experience
from .model import Goal, IdentifiedModel
from .objective import MAX_LEARNED_WINDOW

SURE = 5.0  # standard errors, since each of many outputs is tested after each of many rounds
# Of the residuals' variance: less than this, explained by squares and cubes or added by exploring, changes no design.
CURVED, GROWN = 0.005, 0.05
MAX_PAIRED = 10  # outputs and inputs, whose products are all tried
SKEWNESS, KURTOSIS = 0.05, 0.1  # below these a Gaussian's tail is near enough
WINDOWS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
MAX_WINDOW = 120  # numbers in it
OVERFIT = 3  # times its coefficients over its samples: what a design seems to save on the model that it was made for


def is_linear(estimate: IdentifiedModel, experience: Experience) -> bool:
    """Whether the residuals neither follow a curve of the outputs and inputs, nor grow with the exploration."""
    record, residuals = experience.record, _noise(estimate)
    if not residuals.size:
        return True
    shares = experience.shares[estimate.used]
    if (is_wide := shares >= shares.max()).mean() < 1:
        squares = residuals[is_wide] ** 2, residuals[~is_wide] ** 2
        change = np.log(squares[0].mean(axis=0) / squares[1].mean(axis=0))
        error = np.sqrt(sum(each.var(axis=0) / each.mean(axis=0) ** 2 / len(each) for each in squares))
        if (np.abs(change) > GROWN + SURE * error).any():
            return False
    now, residuals = record.values[record.starts[estimate.used[estimate.chosen]]], residuals[estimate.chosen]
    i, j = np.triu_indices(record.width) if record.width <= MAX_PAIRED else 2 * [np.arange(record.width)]
    curves = np.hstack([now[:, i] * now[:, j], now**3])
    known = np.hstack([curves, now, np.ones((len(now), 1))])
    explained = 1 - (residuals - known @ np.linalg.lstsq(known, residuals)[0]).var(axis=0) / residuals.var(axis=0)
    return bool((explained <= CURVED + (known.shape[1] + SURE * np.sqrt(2 * known.shape[1])) / len(now)).all())


def is_gaussian(estimate: IdentifiedModel) -> bool:
    """Whether the residuals have a Gaussian's skewness and kurtosis."""
    z = (residuals := _noise(estimate)) / residuals.std(axis=0)
    squares = z * z
    is_even = np.abs(np.mean(squares * z, axis=0)) <= SKEWNESS + SURE * np.sqrt(6 / len(z))
    return bool((is_even & (np.abs(np.mean(squares**2, axis=0) - 3) <= KURTOSIS + SURE * np.sqrt(24 / len(z)))).all())


def _noise(estimate: IdentifiedModel) -> Array:
    """The residuals of the outputs that have more than round-off."""
    model, record = estimate.model, estimate.model.record
    return model.residuals[:, model.error > SINGLE_PRECISION * (record.std + np.abs(record.mean) / 10)[: record.p]]


def shortest_window(experience: Experience, prior: PriorKnowledge, goal: Goal, least: int, is_exact: bool) -> int:
    """The fewest past steps whose design does about as well as that of the best predictor's window, on its model."""
    record = experience.record
    longest = best_window(record.busiest(CHOICE_ROWS), np.zeros(record.m, int)) - 1
    longest = min(longest, (MAX_WINDOW if is_exact else MAX_LEARNED_WINDOW) // record.width - 1)
    if longest <= least:
        return least
    try:
        best = design(reference := IdentifiedModel(experience, prior.windowed(longest), goal))
    except (InputError, np.linalg.LinAlgError):
        return least
    lam = 0 * best.lam if best.is_out_of_reach else best.lam
    best = design(reference, lam=lam)
    tolerance = TOLERANCE + OVERFIT * reference.size * record.m / len(reference.used)
    enough = best.loop.cost + lam @ best.loop.risk + tolerance * reference.cost(best.loop)
    for history in sorted({least, *(each for each in WINDOWS if least < each < longest)}):
        try:
            weights = design(IdentifiedModel(experience, prior.windowed(history), goal), lam=lam).weights
        except (InputError, np.linalg.LinAlgError):
            continue
        loop = reference.loop(prior.lengthened(weights, longest))
        if loop is not None and loop.cost + lam @ loop.risk <= enough:
            return history
    return longest
