"""The chance-constrained control problem, validated once and immutable from then on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.linalg import held_input, hidden_mode, lqr_gain, spectral_radius
from cclqr_gym.core.validation import Array

from .constraints import Constraint, as_constraint
from .noise import as_noise

FORMAT = 1
# Beyond these, solving takes too long to be of use, and the file is more likely a mistake.
MAX_SIZE, MAX_CONSTRAINTS = 1000, 100
MAX_GROWTH = 50  # e-folds in a step; no gain in double precision could cancel more


@public("cclqr_gym")
class Problem(check.Frozen):
    """Minimise the mean of x'Qx + u'Ru on x' = Ax + Bu + w, with each constraint's risk at most its delta.

    With a set point, x and u in those two formulas are the distances from `target` and
    `operating_input`. Constraints, input limits, observations and controllers stay in absolute units.

    Args:
        A, B: The plant.
        Q, R: The weights: a matrix, its diagonal, or one number.
        noise: A law from `cclqr_gym.noise`, a file's `noise` table, or the covariance of a Gaussian w.
        constraints: Objects from `cclqr_gym.constraints`, or tables such as {"q", "epsilon", "delta"}.
        name, states, inputs: Names for reports and exported code.
        initial_gain: A stabilising gain of u = -Kx for learners to start from. They find one otherwise.
        exploration: The standard deviation of the learners' noise on each input. They adapt it otherwise.
        input_limit: The actuators saturate at ±input_limit, or at {"lower": ..., "upper": ...}.
        target: The state to hold.
        operating_input: The input that holds it; computed from A and B if left out.
        dt: The length of a step.
        continuous: A, B and noise describe dx/dt, and are to be sampled every dt.
        time_unit: The unit of dt, such as "s". It is only passed on, to reports and exported code.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        noise: Any,
        constraints: Any,
        *,
        name: str = "problem",
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        initial_gain: ArrayLike | None = None,
        exploration: ArrayLike | None = None,
        input_limit: ArrayLike | Mapping[str, ArrayLike] | None = None,
        target: ArrayLike | None = None,
        operating_input: ArrayLike | None = None,
        dt: float | None = None,
        continuous: bool = False,
        time_unit: str | None = None,
    ) -> None:
        A = check.array("A", A)
        self.n = n = len(A) if A.ndim else 1
        A, B = check.matrix("A", A, n, n), check.matrix("B", B, n, None)
        self.m = m = B.shape[1]
        if max(n, m) > MAX_SIZE:
            raise InputError(f"the plant has {n} states and {m} inputs; the limit is {MAX_SIZE} of each")
        self.name = str(name)
        self.states = check.names("states", states, n, "x")
        self.inputs = check.names("inputs", inputs, m, "u")
        self.dt = None if dt is None else check.number("dt", dt)
        if self.dt is not None and self.dt <= 0:
            raise InputError(f"dt must be positive, but found {self.dt:g}")
        self.time_unit = None if time_unit is None else str(time_unit)
        noise = as_noise(noise, n)
        if check.flag("continuous", continuous):
            A, B, noise = _sampled(A, B, noise, self.dt)
        self.A, self.B, self.noise = A, B, noise
        self.Q = check.semidefinite("Q", Q, n)
        self.R = check.semidefinite("R", R, m, definite=True)
        self.constraints = self._checked_constraints(constraints)
        self.deltas = np.array([constraint.delta for constraint in self.constraints])
        self.target = np.zeros(n) if target is None else check.vector("target", target, n)
        self.operating_input = self._checked_operating_input(operating_input)
        self.input_limit = self._checked_input_limit(input_limit)
        self.lqr_gain = self._lqr_gain()
        self.initial_gain = None if initial_gain is None else self._checked_gain(initial_gain)
        self.exploration = None if exploration is None else exploration_std(exploration, m)

    @classmethod
    def from_system(cls, system: Any, **arguments: Any) -> "Problem":
        """A problem on a python-control or SciPy state-space object, with the other arguments by name.

        A continuous system needs `dt`. C and D are not used: the whole state is measured.
        """
        if not (hasattr(system, "A") and hasattr(system, "B")):
            raise InputError(f"a state-space system is needed, but found {type(system).__name__}; convert it first")
        period: Any = getattr(system, "dt", None)
        stated = period and period is not True  # True means discrete, with no period stated
        if stated and not np.isclose(arguments.setdefault("dt", period), period):
            raise InputError(f"dt is {arguments['dt']}, but the system is sampled every {period}")
        arguments.setdefault("states", getattr(system, "state_labels", None))
        arguments.setdefault("inputs", getattr(system, "input_labels", None))
        arguments.setdefault("continuous", not period)
        return cls(system.A, system.B, **arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"time_unit": None} | state)  # a baseline that the first release saved lacks it

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed."""
        return Problem(**self._arguments() | changes)

    def with_delta(self, delta: Any) -> "Problem":
        """The problem with one delta for every constraint, or one for each. None changes nothing."""
        if delta is None:
            return self
        deltas = risk_levels(delta, len(self.constraints))
        constraints = tuple(c.with_delta(d) for c, d in zip(self.constraints, deltas, strict=True))
        return self._with(constraints=constraints, deltas=deltas)

    def to_dict(self) -> dict[str, Any]:
        """The content of a problem file, in discrete time."""
        content = {"format": FORMAT, "name": self.name} | self._arguments()
        content |= {"noise": self.noise.to_dict(), "constraints": [c.to_dict() for c in self.constraints]}
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in content.items()
            if value is not None
        }

    def linear_offset(self, K: Array) -> Array:
        """The offset of u = -Kx + offset that applies the operating input at the target."""
        return self.operating_input + K @ self.target

    def labels(self) -> list[str]:
        """A name for each constraint."""
        return [c.name or f"constraint {i + 1}" for i, c in enumerate(self.constraints)]

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.n} states, {self.m} inputs, deltas {self.deltas.tolist()}>"

    def _arguments(self) -> dict[str, Any]:
        same = ("A", "B", "Q", "R", "noise", "constraints", "name", "initial_gain", "exploration", "dt", "time_unit")
        limit = None if self.input_limit is None else limit_table(self.input_limit)
        arguments = {key: getattr(self, key) for key in same}
        arguments |= {"states": list(self.states), "inputs": list(self.inputs), "input_limit": limit}
        if self.target.any() or self.operating_input.any():
            arguments |= {"target": self.target, "operating_input": self.operating_input}
        return arguments

    def _checked_constraints(self, value: Any) -> tuple[Constraint, ...]:
        entries = [value] if isinstance(value, Mapping | Constraint) else value
        if not isinstance(entries, list | tuple) or not 1 <= len(entries) <= MAX_CONSTRAINTS:
            raise InputError(f"constraints must list 1 to {MAX_CONSTRAINTS} tables with q, epsilon and delta")
        constraints = []
        for i, entry in enumerate(entries):
            try:
                constraints.append(as_constraint(entry, self.states, self.inputs))
            except InputError as error:
                raise InputError(f"constraint {i + 1}: {error}") from None
        return tuple(constraints)

    def _checked_operating_input(self, value: ArrayLike | None) -> Array:
        if value is not None:
            return check.vector("operating_input", value, self.m)
        needed = self.target - self.A @ self.target
        u = np.linalg.lstsq(self.B, needed)[0]
        if np.linalg.norm(self.B @ u - needed) > 1e-8 * np.linalg.norm(self.target):
            raise InputError(
                "no steady input holds target under x' = Ax + Bu; "
                "if A and B describe distances from the target, give operating_input too"
            )
        return u

    def _checked_input_limit(self, value: Any) -> Array | None:
        if (limit := input_bounds(value, self.m)) is None:
            return None
        if (self.operating_input < limit[0]).any() or (self.operating_input > limit[1]).any():
            raise InputError(f"operating_input {self.operating_input.tolist()} lies outside input_limit")
        return limit

    def _lqr_gain(self) -> Array:
        try:
            return lqr_gain(self.A, self.B, self.Q, self.R)
        except np.linalg.LinAlgError:
            if mode := hidden_mode(self.A, self.B):
                cause, remedy = "the plant is not stabilisable: no input reaches", "check A and B"
            elif mode := hidden_mode(self.A.T, self.Q):
                cause, remedy = "no controller is cheapest: Q gives no weight to", "add a little weight"
            else:
                raise InputError("the Riccati equation of A, B, Q, R is too ill-conditioned; rescale them") from None
        eigenvalue = f"{mode[0].real:.4g}" if mode[0].imag == 0 else f"{mode[0]:.4g}"
        raise InputError(f"{cause} the mode with eigenvalue {eigenvalue} (mostly {self.states[mode[1]]}); {remedy}")

    def _checked_gain(self, value: ArrayLike) -> Array:
        K = check.matrix("initial_gain", value, self.m, self.n)
        if (radius := spectral_radius(self.A - self.B @ K)) >= 1:
            raise InputError(
                f"initial_gain does not stabilise the plant: A - BK has spectral radius {radius:.4g}. "
                "Check its sign (u = -Kx), or leave it out and the learner finds one"
            )
        return K


def _sampled(A: Array, B: Array, noise: Any, dt: float | None) -> tuple[Array, Array, Any]:
    if dt is None:
        raise InputError("a continuous plant needs dt, the controller's sampling period")
    if np.linalg.eigvals(A).real.max() * dt > MAX_GROWTH:
        raise InputError(f"dt = {dt:g} is far too long: the plant grows more than e^{MAX_GROWTH}-fold in one step")
    step, hold = held_input(A, dt)
    return step, hold @ B, noise.discretised(A, dt)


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
    except InputError as error:
        remedy = "" if sides else "; for a range, write a table with lower and upper"
        if "must be finite" in str(error):
            remedy = "; where there is no limit, give one that is never reached"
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
