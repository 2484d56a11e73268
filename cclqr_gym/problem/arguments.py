"""Check those arguments of a problem that others take too, and those that describe its sensors, delays and weights."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import held_input
from cclqr_gym.core.validation import Array

MAX_GROWTH = 50  # e-folds in a step; no gain in double precision could cancel more
# Each step of an input's delay is a state. Beyond these, sampling more slowly serves better.
MAX_DELAY, MAX_TOTAL_DELAY = 200, 1000
WHOLE = 1e-9  # a delay this near a whole number of steps is one, as 0.3 / 0.1 is


def sensors(outputs: Any, C: Any, states: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
    """The names of the outputs, and C."""
    if C is not None:
        matrix = check.matrix("C", C, None, len(states))
        check.require_small("C", len(matrix), "rows")
        names = check.names("outputs", outputs, len(matrix), "y")
        for row in np.flatnonzero(~matrix.any(axis=1))[:1]:
            raise InputError(f"the row of C for {names[row]!r} is all zeros, so it measures nothing")
        return names, matrix
    if outputs is None:
        return states, np.eye(len(states))
    if not check.is_text(outputs):
        raise InputError(f"outputs must list the names of the measured states, but found {check.brief(outputs)}")
    check.require_small("outputs", np.size(outputs))
    try:
        chosen = [check.choice("state in outputs:", name, states) for name in np.ravel(outputs)]
    except InputError as error:
        raise InputError(f"{error}. An output that is not a state needs C") from None
    names = check.names("outputs", chosen, len(chosen), "y")
    return names, np.eye(len(states))[[states.index(name) for name in names]]


def delays(value: Any, m: int, continuous: bool) -> tuple[Array, Array]:
    """The whole steps of each input's delay, and the fraction that is left."""
    delay = check.vector("delay", 0 if value is None else value, m, repeat=True)
    if delay.min() < 0:
        raise InputError(f"delay must not be negative, but found {delay.min():g}")
    if delay.max() > MAX_DELAY or delay.sum() > MAX_TOTAL_DELAY:
        raise InputError(
            f"delay is {delay.max():g} steps, and {delay.sum():g} over all inputs; the limits are {MAX_DELAY} and "
            f"{MAX_TOTAL_DELAY}. It counts steps, not time: if it is right, choose a longer dt"
        )
    whole = np.floor(delay + WHOLE)
    fraction = np.where(delay - whole > WHOLE, delay - whole, 0.0)
    if fraction.any() and not continuous:
        raise InputError(
            f"delay counts whole steps unless the plant is continuous and not yet sampled, but found {delay.tolist()}"
        )
    return whole.astype(int), fraction


def timebase(system: Any, dt: Any, continuous: Any) -> tuple[Any, bool]:
    """`dt` and `continuous` for a python-control or SciPy system, from its own period and those that were given."""
    period = getattr(system, "dt", None)
    if continuous is None:
        # None is SciPy's mark of continuous time, but python-control's of a system that may be either.
        if period is None and not isinstance(system, scipy.signal.lti):
            raise InputError(
                "the system's dt is None, so it may be continuous or discrete; "
                "give continuous=True if A and B describe dx/dt, or continuous=False if they describe a step"
            )
        continuous = not period
    if (continuous := check.flag("continuous", continuous)) and period:
        raise InputError(f"the system is discrete, with dt={period}, so leave continuous out")
    if not period or period is True:  # True means discrete, with no period stated
        return dt, continuous
    if dt is not None and not math.isclose(check.number("dt", dt), period, rel_tol=1e-5):
        raise InputError(f"dt is {dt}, but the system is sampled every {period}")
    return period if dt is None else dt, continuous


def sampled(A: Array, B: Array, noise: Any, dt: float | None, fraction: Array) -> tuple[Array, Array, Array, Any]:
    """A, B, the part of B that a fraction of a step's delay puts off to the next step, and the noise."""
    if dt is None:
        raise InputError("a continuous plant needs dt, the controller's sampling period")
    if np.linalg.eigvals(A).real.max() * dt > MAX_GROWTH:
        raise InputError(f"dt = {dt:g} is far too long: the plant grows more than e^{MAX_GROWTH}-fold in one step")
    (step, hold), late = held_input(A, dt), np.zeros_like(B)
    for i in np.flatnonzero(fraction):
        late[:, i] = (hold - held_input(A, (1 - fraction[i]) * dt)[1]) @ B[:, i]
    return step, hold @ B, late, noise.discretised(A, dt)


def weights(Q: Any, R: Any, N: Any, rate_weight: Any, n: int, m: int) -> tuple[Array, Array, Array, Array]:
    """The four weights as matrices, under which no step costs less than nothing."""
    Q = check.semidefinite("Q", Q, n)
    rate_weight = check.semidefinite("rate_weight", 0 if rate_weight is None else rate_weight, m)
    R = check.semidefinite("R", R, m, definite=not rate_weight.any())
    check.semidefinite("R + rate_weight", R + rate_weight, m, definite=True)
    N = np.zeros((n, m)) if N is None else check.matrix("N", N, n, m)
    if N.any():
        try:
            check.semidefinite("[[Q, N], [N', R]]", np.block([[Q, N], [N.T, R]]), n + m)
        except InputError as error:
            raise InputError(
                f"N makes the weights indefinite, so a step could cost less than nothing: {error}"
            ) from None
    return Q, R, N, rate_weight


def integral_weights(value: Any, outputs: Sequence[str]) -> dict[str, float]:
    """The weight of each integrated output, in the outputs' order."""
    if not isinstance(value, Mapping | None):
        example = f"{{{outputs[0]} = 0.01}}"
        raise InputError(
            f"integral must give a weight for each output, as in {example}, but found {check.brief(value)}"
        )
    table = check.table("integral, which takes the names of outputs", value or {}, (), outputs)
    weights = {name: check.number(f"integral.{name}", table[name]) for name in outputs if name in table}
    for name in (name for name, weight in weights.items() if weight <= 0):
        raise InputError(
            f"integral.{name} must be positive, but found {weights[name]:g}; leave it out to have no integrator"
        )
    return weights


def input_bounds(value: Any, m: int) -> Array | None:
    """The lower and the upper limits of m inputs, as two rows, or None if there are none."""
    if value is None or check.is_infinite(value, 1):
        return None
    sides = None
    if isinstance(value, Mapping):
        sides = {"lower": -np.inf, "upper": np.inf} | check.table("input_limit", value, (), ("lower", "upper"))
    if sides and check.is_infinite(sides["lower"], -1) and check.is_infinite(sides["upper"], 1):
        return None
    try:
        if sides:
            lower, upper = (check.vector(f"input_limit.{k}", sides[k], m, repeat=True) for k in ("lower", "upper"))
        else:
            upper = check.vector("input_limit", value, m, repeat=True)
            lower = -upper
    except check.NotFiniteError as error:
        raise InputError(f"{error}; where there is no limit, give one that is never reached") from None
    except InputError as error:
        remedy = "" if sides else "; for a range, write a table with lower and upper"
        raise InputError(f"{error}{remedy}") from None
    if (lower >= upper).any():
        raise InputError("input_limit must be positive, or a table with lower below upper")
    return np.array([lower, upper])


def limit_table(bounds: Array) -> dict[str, list[float]]:
    """Input limits as files hold them."""
    return {"lower": bounds[0].tolist(), "upper": bounds[1].tolist()}


def exploration_std(value: ArrayLike, m: int) -> Array:
    """A positive standard deviation for each of m inputs."""
    std = check.vector("exploration", value, m, repeat=True)
    if std.min() <= 0:
        raise InputError(f"exploration must be positive, but found {std.tolist()}")
    return std


def risk_levels(delta: Any, count: int | None) -> Array:
    """A delta for each of `count` constraints, from one for all or one for each."""
    listed = delta if isinstance(delta, list | tuple) else np.ravel(delta).tolist()
    return _for_each_constraint("delta", [check.probability("delta", item) for item in listed], count)


def multipliers(lam: Any, count: int) -> Array:
    """A multiplier for each of `count` constraints, from one for all or one for each."""
    result = _for_each_constraint("lam", lam, count)
    if result.min() < 0:
        raise InputError(f"lam must not be negative, but found {result.min():g}")
    return result


def _for_each_constraint(name: str, values: Any, count: int | None) -> Array:
    if count is not None and (found := check.array(name, values).size) not in (1, count):
        raise InputError(
            f"{name} must be a list of {count}, one for each constraint, but found {found}. "
            "A comma parts two values, so write decimals with a point"
        )
    return check.vector(name, values, count, repeat=True)
