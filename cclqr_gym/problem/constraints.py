"""Chance constraints: a signal may reach its limits in at most a share delta of the steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array


@public("cclqr_gym.constraints")
class Constraint(check.Frozen, ABC):
    """A step is a violation when signal >= `epsilon` or signal <= `lower`. Give either limit, or both.

    A subclass implements `signal`, and `weights` too if the signal is linear.
    """

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | str = 0.1,
        *,
        lower: float | None = None,
        name: str = "",
    ) -> None:
        epsilon = None if check.is_infinite(epsilon, 1) else epsilon
        lower = None if check.is_infinite(lower, -1) else lower
        if epsilon is None and lower is None:
            raise InputError("a constraint needs a limit: epsilon (the upper one), lower, or both")
        self.epsilon = math.inf if epsilon is None else check.number("epsilon", epsilon)
        self.lower = -math.inf if lower is None else check.number("lower", lower)
        if self.lower >= self.epsilon:
            raise InputError(f"lower ({self.lower:g}) must be below epsilon ({self.epsilon:g})")
        self.delta = check.probability("delta", delta)
        self.name = str(name)

    @abstractmethod
    def signal(self, x: Array, u: Array) -> Any:
        """The limited quantity, from the state after a step and the input during it (or columns of them)."""

    def violated(self, x: Array, u: Array) -> Any:
        """The indicator of a violation."""
        signal = self.signal(x, u)
        if self.lower == -math.inf:
            return signal >= self.epsilon
        return (signal >= self.epsilon) | (signal <= self.lower)

    def weights(self, n: int, m: int) -> tuple[Array, Array] | None:
        """(q, r) if the signal is q·x + r·u on a plant with n states and m inputs, and else None."""
        return None

    def with_delta(self, delta: float | str) -> Self:
        """The same limits with another delta."""
        return self._with(delta=check.probability("delta", delta))

    def to_dict(self) -> dict[str, Any]:
        """An entry of a problem file's `constraints`."""
        limits = {"epsilon": self.epsilon, "lower": self.lower}
        finite = {key: value for key, value in limits.items() if math.isfinite(value)}
        return self._signal_keys() | finite | {"delta": self.delta} | ({"name": self.name} if self.name else {})

    def _signal_keys(self) -> dict[str, Any]:
        raise InputError(f"a {type(self).__name__} is Python code, and cannot be written to a problem file")


@public("cclqr_gym.constraints")
class StateConstraint(Constraint):
    """Limits on q·x."""

    def __init__(self, q: ArrayLike, *limits: Any, **options: Any) -> None:
        super().__init__(*limits, **options)
        self.q = check.vector("q", q, None)

    def signal(self, x: Array, u: Array) -> Any:
        return self.q @ x

    def weights(self, n: int, m: int) -> tuple[Array, Array]:
        return check.vector("q", self.q, n), np.zeros(m)

    def _signal_keys(self) -> dict[str, Any]:
        return {"q": self.q.tolist()}


@public("cclqr_gym.constraints")
class InputConstraint(Constraint):
    """Limits on r·u. Unlike a problem's `input_limit` they can be crossed, and that counts as a violation."""

    def __init__(self, r: ArrayLike, *limits: Any, **options: Any) -> None:
        super().__init__(*limits, **options)
        self.r = check.vector("r", r, None)

    def signal(self, x: Array, u: Array) -> Any:
        return self.r @ u

    def weights(self, n: int, m: int) -> tuple[Array, Array]:
        return np.zeros(n), check.vector("r", self.r, m)

    def _signal_keys(self) -> dict[str, Any]:
        return {"r": self.r.tolist()}


@public("cclqr_gym.constraints")
class QuadraticConstraint(Constraint):
    """Limits on (x - center)' quadratic (x - center)."""

    def __init__(self, quadratic: ArrayLike, *limits: Any, center: ArrayLike = 0.0, **options: Any) -> None:
        super().__init__(*limits, **options)
        self.quadratic = check.symmetric("quadratic", quadratic, None)
        self.center = check.vector("center", center, len(self.quadratic), repeat=True)

    def signal(self, x: Array, u: Array) -> Any:
        distance = (x.T - self.center).T
        return (distance * (self.quadratic @ distance)).sum(axis=0)

    def weights(self, n: int, m: int) -> None:
        check.matrix("quadratic", self.quadratic, n, n)

    def _signal_keys(self) -> dict[str, Any]:
        return {"quadratic": self.quadratic.tolist(), "center": self.center.tolist()}


@public("cclqr_gym.constraints")
class FunctionConstraint(Constraint):
    """Limits on function(x), for any Python function of one state.

    With `vectorized=True` the function gets many states at once, as the columns of x (so x[0] is still
    the first entry), and returns one number for each. That is about a hundred times faster.
    """

    def __init__(
        self, function: Callable[[Array], Any], *limits: Any, vectorized: bool = False, **options: Any
    ) -> None:
        super().__init__(*limits, **options)
        if not callable(function):
            raise InputError("function must be a Python function of the state; files cannot hold one")
        self.function = function
        self.vectorized = vectorized

    def signal(self, x: Array, u: Array) -> Any:
        columns = x.reshape(len(x), -1).copy()  # the function may write into its argument
        found = self.function(columns) if self.vectorized else [self.function(state) for state in columns.T]
        values = np.asarray(found, dtype=float)
        if values.size != columns.shape[1] or np.isnan(values).any():
            raise InputError("a constraint's function must return one number, not NaN, for each state")
        return values.reshape(x.shape[1:])


class _NamedConstraint(Constraint):
    """Limits on a signal that the state and the input do not give. A problem restates them on a longer state."""

    key: ClassVar[str]

    def __init__(self, of: str, *limits: Any, **options: Any) -> None:
        super().__init__(*limits, **options)
        self.of = str(of)

    def signal(self, x: Array, u: Array) -> Any:
        raise InputError(f"the signal of a limit on the {self.key} {self.of!r} does not follow from x and u alone")

    def _signal_keys(self) -> dict[str, Any]:
        return {self.key: self.of}


@public("cclqr_gym.constraints")
class OutputConstraint(_NamedConstraint):
    """Limits on the named output, sensor noise and all."""

    key = "output"


@public("cclqr_gym.constraints")
class RateConstraint(_NamedConstraint):
    """Limits on the named input's change since the last step."""

    key = "rate"


class OnFirstStates(Constraint):
    """A constraint on n states, restated for a longer state that begins with those."""

    def __init__(self, constraint: Constraint, n: int) -> None:
        super().__init__(constraint.epsilon, lower=constraint.lower)
        self.constraint, self.n = constraint, n

    def signal(self, x: Array, u: Array) -> Any:
        return self.constraint.signal(x[: self.n], u)

    def violated(self, x: Array, u: Array) -> Any:
        return self.constraint.violated(x[: self.n], u)

    def weights(self, n: int, m: int) -> tuple[Array, Array] | None:
        pair = self.constraint.weights(self.n, m)
        return pair and (np.r_[pair[0], np.zeros(n - self.n)], pair[1])


_SIGNALS = ("q", "state", "r", "input", "output", "rate", "quadratic", "function")


def as_constraint(value: Any, states: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]) -> Constraint:
    """A constraint on the named signals, from a `Constraint` or an entry of a problem file."""
    constraint = value if isinstance(value, Constraint) else _from_table(value, states, inputs)
    if isinstance(constraint, _NamedConstraint):
        chosen = check.choice(constraint.key, constraint.of, outputs if constraint.key == "output" else inputs)
        return constraint._with(of=chosen, name=constraint.name or chosen + " rate" * (constraint.key == "rate"))
    weights = constraint.weights(len(states), len(inputs))
    if weights is not None and not np.concatenate(weights).any():
        raise InputError("its weights are all zero, so it limits nothing")
    return constraint


def _from_table(value: Any, states: Sequence[str], inputs: Sequence[str]) -> Constraint:
    options = ("epsilon", "upper", "lower", "name", "center", "vectorized")
    table = check.table("the constraint", value, ["delta"], _SIGNALS + options)
    signals = [key for key in _SIGNALS if key in table]
    if len(signals) != 1:
        found = " and ".join(signals) or "none"
        raise InputError(f"give exactly one of q, state, r, input, output, rate and quadratic, but found {found}")
    if "upper" in table:
        if "epsilon" in table:
            raise InputError("upper is another name for epsilon; keep one")
        table["epsilon"] = table.pop("upper")
    kind = signals[0]
    for option, owner in (("center", "quadratic"), ("vectorized", "function")):
        if option in table and kind != owner:
            raise InputError(f"{option} goes with {owner}, not with {kind}")
    signal = table.pop(kind)
    if kind in ("state", "input"):
        known = states if kind == "state" else inputs
        chosen = check.choice(kind, signal, known)
        table.setdefault("name", chosen)
        signal = [float(name == chosen) for name in known]
    if kind in ("output", "rate"):
        return (OutputConstraint if kind == "output" else RateConstraint)(signal, **table)
    if kind == "quadratic":
        return QuadraticConstraint(check.symmetric("quadratic", signal, len(states)), **table)
    if kind == "function":
        return FunctionConstraint(signal, **table)
    return StateConstraint(signal, **table) if kind in ("q", "state") else InputConstraint(signal, **table)
