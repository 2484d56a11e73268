"""The chance-constrained control problem, validated once and immutable from then on."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

from .arguments import (
    delays,
    exploration_std,
    input_bounds,
    integral_weights,
    limit_table,
    risk_levels,
    sampled,
    sensors,
    timebase,
    weights,
)
from .constraints import Constraint, OutputConstraint, as_constraint
from .data import ProblemData
from .noise import as_noise
from .plant import Plant, augment
from .reduction import Reduction
from .solvability import checked_initial_gain, checked_lqr_gain, checked_reduction

FORMAT = 1
MAX_CONSTRAINTS = 100  # beyond it, solving takes too long to be of use
_DERIVED = ("plant", "reduction")  # private classes, which a pickle must not name


@public("cclqr_gym")
class Problem(ProblemData):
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
        outputs, C: The outputs are y = Cx + v. Without C, `outputs` names the measured states; by default all.
        sensor_noise: The covariance of the Gaussian v in one sample, which may be singular.
        delay: The steps before an input acts: one number, or one for each. A continuous plant may have a fraction.
        late_B: The part of B that acts a step later still, which is what sampling makes of that fraction.
        N: A cross weight, which adds 2x'Nu to the cost.
        rate_weight: Adds Δu'·rate_weight·Δu, for the input's change since the last step.
        integral: {output: weight}. The design integrates that output's error, and weights the integrator's variance.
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
        outputs: Sequence[str] | None = None,
        C: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        delay: ArrayLike | None = None,
        late_B: ArrayLike | None = None,
        N: ArrayLike | None = None,
        rate_weight: ArrayLike | None = None,
        integral: Mapping[str, float] | None = None,
    ) -> None:
        A = check.array("A", A)
        self.n = n = len(A) if A.ndim else 1
        A, B = check.matrix("A", A, n, n), check.matrix("B", B, n, None)
        self.m = m = B.shape[1]
        check.require_small("the plant", n, "states")
        check.require_small("the plant", m, "inputs")
        self.name = str(name)
        self.states = check.names("states", states, n, "x")
        self.inputs = check.names("inputs", inputs, m, "u")
        self.dt = None if dt is None else check.number("dt", dt)
        if self.dt is not None and self.dt <= 0:
            raise InputError(f"dt must be positive, but found {self.dt:g}")
        self.time_unit = None if time_unit is None else str(time_unit)
        noise = as_noise(noise, n)
        self.delay, fraction = delays(delay, m, continuous := check.flag("continuous", continuous))
        late = np.zeros((n, m)) if late_B is None else check.matrix("late_B", late_B, n, m)
        if continuous and late.any():
            raise InputError("late_B is for a sampled plant; give a continuous one a delay with a fraction")
        self.A, self.B, self.late_B, self.noise = (
            sampled(A, B, noise, self.dt, fraction) if continuous else (A, B, late, noise)
        )
        self.outputs, self.C = sensors(outputs, C, self.states)
        self.sensor_noise = check.semidefinite("sensor_noise", 0 if sensor_noise is None else sensor_noise, len(self.C))
        self.Q, self.R, self.N, self.rate_weight = weights(Q, R, N, rate_weight, n, m)
        self._integral = integral_weights(integral, self.outputs)
        self.constraints = self._checked_constraints(constraints)
        self.deltas = np.array([constraint.delta for constraint in self.constraints])
        self.target = np.zeros(n) if target is None else check.vector("target", target, n)
        self.operating_input = self._checked_operating_input(operating_input)
        self.input_limit = self._checked_input_limit(input_limit)
        self.lqr_gain = checked_lqr_gain(self)
        self.initial_gain = None if initial_gain is None else checked_initial_gain(self, initial_gain)
        self.exploration = None if exploration is None else exploration_std(exploration, m)
        if self.extensions():
            vars(self)["reduction"] = checked_reduction(self)

    @classmethod
    def from_system(cls, system: Any, *, use_outputs: bool = False, **arguments: Any) -> "Problem":
        """A problem on a python-control or SciPy state-space object, with the other arguments by name.

        A continuous system needs `dt`, and one that may be either, as with python-control's dt=None, `continuous`.
        The whole state is measured, unless `use_outputs` asks for the system's C.
        """
        if not (hasattr(system, "A") and hasattr(system, "B")):
            raise InputError(f"a state-space system is needed, but found {type(system).__name__}; convert it first")
        arguments["dt"], arguments["continuous"] = timebase(system, arguments.get("dt"), arguments.get("continuous"))
        arguments.setdefault("states", getattr(system, "state_labels", None))
        arguments.setdefault("inputs", getattr(system, "input_labels", None))
        if use_outputs:
            if np.any(system.D):
                raise InputError("the system's D is not zero, but an output cannot depend on the input that it decides")
            arguments = {"C": system.C, "outputs": getattr(system, "output_labels", None)} | arguments
        return cls(system.A, system.B, **arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        n, m = state["n"], state["m"]
        later = {"time_unit": None, "outputs": state["states"], "C": np.eye(n), "sensor_noise": np.zeros((n, n))}
        later |= {"delay": np.zeros(m, int), "late_B": np.zeros((n, m)), "N": np.zeros((n, m)), "_integral": {}}
        super().__setstate__(later | {"rate_weight": np.zeros((m, m))} | state)  # the first release had none of these

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _DERIVED}

    @cached_property
    def plant(self) -> Plant:
        """The true plant, on a state that holds the past inputs and the sensors' noise too."""
        return augment(self, np.flatnonzero(self.sensor_noise.any(axis=0)).tolist())

    @cached_property
    def reduction(self) -> Reduction:
        """The fully measured problem that has the same best controller."""
        return Reduction(self)

    def extensions(self) -> dict[str, Any]:
        """The arguments, of those for sensors, delays and further weights, that differ from their defaults."""
        found = {key: getattr(self, key) for key in ("sensor_noise", "delay", "late_B", "N", "rate_weight")}
        found = {key: value for key, value in found.items() if value.any()}
        rows = [self.states.index(name) for name in self.outputs if name in self.states]
        if not np.array_equal(self.C, np.eye(self.n)[rows]):
            found |= {"outputs": list(self.outputs), "C": self.C}
        elif self.outputs != self.states:
            found["outputs"] = list(self.outputs)
        return found | ({"integral": self.integral} if self.integral else {})

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed. It is the sampled plant, so a new `delay` is whole steps."""
        if "delay" in changes:
            changes.setdefault("late_B", None)
        return Problem(**self._arguments() | changes)

    def with_delta(self, delta: Any) -> "Problem":
        """The problem with one delta for every constraint, or one for each. None changes nothing."""
        if delta is None:
            return self
        deltas = risk_levels(delta, len(self.constraints))
        constraints = tuple(c.with_delta(d) for c, d in zip(self.constraints, deltas, strict=True))
        return self._with(constraints=constraints, deltas=deltas)

    def without_integral(self) -> "Problem":
        """The problem whose best controller has the least cost alone, as the environment's reward counts it."""
        return self.replace(integral=None) if self._integral else self

    def fully_measured(self) -> "Problem":
        """The problem with a perfect sensor for every state, and for each output that is limited or integrated."""
        named = {c.of for c in self.constraints if isinstance(c, OutputConstraint)} | self._integral.keys()
        rows = [i for i, name in enumerate(self.outputs) if name in named]
        mark = "state " + "'" * max(name.count("'") for name in self.outputs) + "'"  # which no output's name has
        outputs = [*(self.outputs[i] for i in rows), *(mark + name for name in self.states)]
        return self.replace(outputs=outputs, C=np.vstack([self.C[rows], np.eye(self.n)]), sensor_noise=None)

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
        return arguments | self.extensions()

    def _checked_constraints(self, value: Any) -> tuple[Constraint, ...]:
        entries = [value] if isinstance(value, Mapping | Constraint) else value
        if not isinstance(entries, list | tuple) or not 1 <= len(entries) <= MAX_CONSTRAINTS:
            raise InputError(f"constraints must list 1 to {MAX_CONSTRAINTS} tables with q, epsilon and delta")
        constraints = []
        for i, entry in enumerate(entries):
            try:
                constraints.append(as_constraint(entry, self.states, self.inputs, self.outputs))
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
