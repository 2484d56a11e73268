"""How much better a design looks on the model that it was made for than it is on the plant.

An optimal controller exploits the errors of a fit: an input that by chance seems to cancel the noise gets used for
that. Draws around the fit share the illusion. So the fit is taken for the truth, and the design is made anew for
some of the draws, as it would have been had the log been another.
"""

import numpy as np

from cclqr_gym.core.linalg import is_stable, lyapunov
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller

from .bootstrap import BootstrapPlants
from .designers import Designer
from .loop import Loop

PAIRS = 6  # of draws and their mirror images, in whose mean the first-order effects cancel
WORST = 1.0  # the logarithm of the widening that an unstable loop counts as
# The fit flatters the estimate too, so that is doubled. Beyond this size it shows only that the design rests on chance.
SAFETY_FACTOR, TRUSTED = 2.0, 0.1


def optimism(plants: BootstrapPlants, designer: Designer, of_variance: Array) -> Array:
    """The logarithm of the factor by which each signal is wider on the plant than the draws show.

    The design is LQR as the designer detunes it, and with these further weights on the signals' variances.
    """
    model, outline = plants.model, designer.with_rate(plants.outline)
    loop = Loop(outline, model, Controller.for_problem(outline, np.zeros((outline.m, outline.n))))
    plant, q, r = loop.plant.detuned(designer.input_weight), loop.signals.q, loop.signals.r
    weights = plant.Q + q.T * of_variance @ q, plant.R + r.T * of_variance @ r, plant.N

    def widths(A: Array, B: Array, K: Array) -> Array:
        if not is_stable(A - B @ K):
            return np.full(len(q), np.inf)
        reads = q - r @ K
        return np.log(np.maximum(np.sum(reads @ lyapunov(A - B @ K, plant.W) * reads, axis=1), 1e-300)) / 2

    fitted = lqr_gain(plant.A, plant.B, *weights)
    promised, errors, found = widths(plant.A, plant.B, fitted), plants.coefficients[:PAIRS] - model.coefficients, []
    for error in (*errors, *-errors):
        A, B = loop.dynamics(model.coefficients + error)
        try:
            K = lqr_gain(A, B, *weights)
        except np.linalg.LinAlgError:
            continue
        shortfall, shown = widths(plant.A, plant.B, K) - widths(A, B, K), widths(A, B, fitted) - promised
        found.append(np.minimum(shortfall, WORST) - np.minimum(shown, WORST))
    estimate = np.maximum(np.mean(found, axis=0), 0.0) if found else np.full(len(q), WORST)
    return np.where(estimate > TRUSTED, np.maximum(WORST, SAFETY_FACTOR * estimate), SAFETY_FACTOR * estimate)
