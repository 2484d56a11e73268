"""An agent's distance from a yardstick that meets the same noise."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from cclqr_gym.certification.intervals import cluster_length
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import Problem

from .long_run import LongRun, on_the_same_noise
from .yardsticks import Yardstick, cheapest_affine


class Estimate(NamedTuple):
    """A figure and its 95 % interval."""

    value: float
    interval: tuple[float, float]


def gap(problem: Problem, best: Yardstick, run: LongRun) -> tuple[Estimate, float] | None:
    """The relative excess of the run's cost + lam·risk, and the value that it is relative to."""
    if (theirs := on_the_same_noise(problem, best.policy, run)) is None:
        return None
    own, other = _lagrangians(run.steps, best.lam), _lagrangians(theirs, best.lam)
    if not (value := float(other.mean()) if best.value is None else best.value) > 0:
        return None
    found = float(np.mean(own - other)) / value
    # A simulated value has an error of its own, which that of the ratio takes in.
    half = _half_width(own - other * (1 + found * (best.value is None)), best.lam, run, theirs) / value
    return Estimate(found, (found - half, found + half + (1 + found) * best.error / value)), value


def excess(problem: Problem, run: LongRun) -> Estimate | None:
    """The run's cost above the least that an affine controller needs for its risks, if one reaches them.

    At that controller's multipliers, the difference in cost + lam·risk is the same to first order, and does not
    depend on the error of the risks.
    """
    found = run.evaluation
    risk = found.risk.clip(0.5 / found.steps, 1 - 0.5 / found.steps)
    if (best := cheapest_affine(problem, risk)) is None or (
        theirs := on_the_same_noise(problem, best.policy, run)
    ) is None:
        return None
    differences = _lagrangians(run.steps, best.lam) - _lagrangians(theirs, best.lam)
    value, half = float(differences.mean()), _half_width(differences, best.lam, run, theirs)
    # The frontier bends away from its tangent, about as the logarithm of the risk does.
    with np.errstate(divide="ignore"):
        ratios = found.risk_ci / risk[:, None]
        bend = np.where(best.lam > 0, (ratios - 1 - np.log(ratios)).max(axis=1), 0.0)
    return Estimate(value, (value - half - float(best.lam * risk @ bend), value + half))


def _lagrangians(steps: Array, lam: Array) -> Array:
    return steps.mean(axis=1) @ np.r_[1, lam]


def _half_width(differences: Array, lam: Array, run: LongRun, theirs: Array) -> float:
    """Of Student's interval for the mean of the replicas' differences, widened as Wilson's is for a proportion.

    Violations come in bouts, and a run that met too few of them understates the mean and the scatter together. So the
    variance is taken at the interval's end, where it is larger by that of the bouts that would lead there.
    """
    own, length = run.steps, run.steps.shape[1]
    shares = np.maximum(own, theirs)[..., 1:].mean(axis=1).T
    bout = np.array([max(cluster_length(each, length, run.correlation_time), 1) for each in shares])
    one_bout, t = np.max(lam * bout) / own[..., 0].size, scipy.special.stdtrit(len(differences) - 1, 0.975)
    shift = t**2 * one_bout / 2
    return float(shift + math.sqrt(shift**2 + t**2 * differences.var(ddof=1) / len(differences)))
