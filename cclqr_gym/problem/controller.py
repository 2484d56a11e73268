"""The deliverable: a gain, an offset and perhaps a memory, and its file `controller.json`."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.storage import read_json, write_json
from cclqr_gym.core.validation import Array

from .arguments import input_bounds, limit_table
from .definition import Problem
from .filter import Filter, Handover, as_filter, at_rest
from .memory.takeover import takeover_map

FORMAT = 2
LAW = "u = clip(offset - K [y; z]), z' = F z + G y + H u + drift"


@public("cclqr_gym")
class Controller(check.Frozen):
    """The feedback u = offset - K·[y; z], clipped to `input_limit`, in the problem's own units.

    y is the measurement, which `states` names: the whole state, unless the problem has sensors. z is the state of
    `filter`, and is absent for a controller without memory.
    """

    def __init__(
        self,
        K: ArrayLike,
        offset: ArrayLike = 0.0,
        *,
        input_limit: Any = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        dt: float | None = None,
        time_unit: str | None = None,
        filter: Filter | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.K = check.matrix("K", np.atleast_2d(check.array("K", K)), None, None)
        m, p = self.K.shape
        if (memory := as_filter(filter)) is not None:
            p = memory.G.shape[1]
            check.matrix("K", self.K, memory.H.shape[1], p + memory.size)
        self.offset = check.vector("offset", offset, m, repeat=True)
        self.input_limit = input_bounds(input_limit, m)
        if memory is not None and memory.handover is not None:  # which may come from a controller with another law
            law = replace(memory.handover, K=self.K, offset=self.offset, input_limit=self.input_limit)
            memory = memory._with(handover=law)
        self.filter = memory
        self.states = check.names("states", states, p, "x" if self.filter is None else "y")
        self.inputs = check.names("inputs", inputs, m, "u")
        self.dt = None if dt is None else check.number("dt", dt)
        self.time_unit = None if time_unit is None else str(time_unit)

    @classmethod
    def for_problem(
        cls, problem: Problem, K: ArrayLike, offset: ArrayLike | None = None, filter: Filter | None = None
    ) -> "Controller":
        """A controller with the problem's names and limits. With no offset it is linear about the set point."""
        rest = at_rest(problem.output_target, filter)
        K = check.matrix("K", K, problem.m, len(rest))
        return cls(
            K,
            problem.operating_input + K @ rest if offset is None else offset,
            input_limit=None if problem.input_limit is None else limit_table(problem.input_limit),
            states=problem.outputs,
            inputs=problem.inputs,
            dt=problem.dt,
            time_unit=problem.time_unit,
            filter=filter,
        )

    @classmethod
    def from_design(cls, problem: Problem, K: Array | None = None, shift: Any = 0.0, drift: Any = 0.0) -> "Controller":
        """The controller for a design on the problem's reduction. By default it is LQR or, with sensors, LQG."""
        reduction = problem.reduction
        return cls.for_problem(problem, *reduction.realise(reduction.plant.lqr_gain if K is None else K, shift, drift))

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Array | None]:
        """The input for a measurement, or for each row of measurements, and the state for the next call, as in SB3.

        Without memory the state is None. With it, pass `episode_start=True`, or an `initial_state`, to the first call.
        """
        y = self._checked_measurement(observation)
        if self.filter is None:
            return self.law(y), None
        z = self.filter.resumed(state, episode_start, y.shape[:-1])
        u = self.law(np.concatenate([y, z], axis=-1))
        return u, self.filter.advance(z, y, u)

    def law(self, known: Array) -> Array:
        """clip(offset - K·known), for one [y; z] or for each row of them."""
        u = self.offset - known @ self.K.T
        return u if self.input_limit is None else np.clip(u, *self.input_limit)

    def initial_state(self, observation: ArrayLike | None = None, applied: ArrayLike | None = None) -> Array | None:
        """The state at rest on the set point, or one that goes on from the present measurement and input."""
        if (observation is None) != (applied is None):
            raise InputError("give both the present measurement and the present input, or neither")
        if self.filter is None or observation is None:
            return None if self.filter is None else self.filter.start.copy()
        y, takeover = self._checked_measurement(observation), takeover_map(self.K, self.offset, self.filter)
        return np.concatenate([y, self._checked_input(applied, y)], axis=-1) @ takeover[:, :-1].T + takeover[:, -1]

    def advance(self, observation: ArrayLike, state: Any, applied: ArrayLike) -> Array | None:
        """The next state when the input that was really applied is not `predict`'s: in manual mode, or limited."""
        if self.filter is None:
            return None
        y = self._checked_measurement(observation)
        return self.filter.advance(self.filter.resumed(state, False, y.shape[:-1]), y, self._checked_input(applied, y))

    def to_statespace(self) -> Any:
        """The python-control system from y to u, in distances from a steady state, without the input limits.

        It holds the minus sign, so close the loop with positive feedback.
        """
        try:
            import control
        except ImportError:
            raise InputError('to_statespace needs python-control; install it, as in pip install ".[control]"') from None
        p = len(self.states)
        C, D = -self.K[:, p:], -self.K[:, :p]
        A, B = np.zeros((0, 0)), np.zeros((0, p))
        if self.filter is not None:
            A, B = self.filter.F + self.filter.H @ C, self.filter.G + self.filter.H @ D
        inputs, outputs = ([name.replace(".", "_") for name in names] for names in (self.states, self.inputs))
        return control.ss(A, B, C, D, self.dt or True, inputs=inputs, outputs=outputs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the controller as JSON."""
        write_json(Path(path), self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """The content of `controller.json`. Without memory it has format 1, which every release reads."""
        law = {"format": 1, "law": "u = -K x + offset", "K": self.K, "offset": self.offset}
        if self.filter is not None:
            law |= {"format": FORMAT, "law": LAW, "filter": self.filter.to_dict()}
            law |= {} if self.filter.handover is None else {"handover": self.filter.handover.to_dict()}
        limit = None if self.input_limit is None else limit_table(self.input_limit)
        names = {"states": self.states, "inputs": self.inputs, "dt": self.dt}
        unit = {} if self.time_unit is None else {"time_unit": self.time_unit}
        return law | {"input_limit": limit} | names | unit

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Controller":
        """Read a `controller.json`, or the one in a run folder."""
        file = Path(path) / "controller.json" if Path(path).is_dir() else Path(path)
        if file.suffix.lower() == ".zip":
            raise InputError(f"{file} is a saved learner, not a controller; give its run folder or controller.json")
        if Path(path).is_dir() and not file.exists():
            raise InputError(f"{path} holds no controller.json; give a folder that train, solve or fit has finished")
        content = read_json(file, FORMAT, ("K", "offset"))
        keys = ("K", "offset", "input_limit", "states", "inputs", "dt", "time_unit", "filter")
        if float(content["format"]) > 1 and content.get("filter") is None:
            raise InputError(f"{file} is damaged: it has format 2, but lacks its filter")
        for key in content.keys() - {*keys, "handover"}:
            if near := difflib.get_close_matches(key, (*keys, "handover"), n=1, cutoff=0.8):
                raise InputError(f"{file} has the unknown key {key!r}; did you mean {near[0]!r}?")
        try:
            found = cls(**{key: content[key] for key in keys if key in content})
            if content.get("handover") is None or found.filter is None:
                return found
            handover = Handover.from_dict(
                content["handover"], found.filter.size, found.K, found.offset, found.input_limit
            )
            return found._with(filter=found.filter._with(handover=handover))
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"time_unit": None, "filter": None} | state)  # the first release had neither

    def __repr__(self) -> str:
        memory = "" if self.filter is None else f", filter of size {self.filter.size}"
        return f"Controller(K={self.K.round(6).tolist()}, offset={self.offset.round(6).tolist()}{memory})"

    def _checked_measurement(self, observation: ArrayLike) -> Array:
        y = np.asarray(observation, dtype=float)
        if y.shape[-1:] != (len(self.states),):
            kind = "states" if self.filter is None else "outputs"
            raise InputError(f"the controller takes {len(self.states)} {kind}, but found shape {y.shape}")
        return y

    def _checked_input(self, applied: Any, y: Array) -> Array:
        if (u := np.atleast_1d(np.asarray(applied, dtype=float))).shape != (shape := (*y.shape[:-1], len(self.K))):
            raise InputError(f"the applied input must have shape {shape}, but found {u.shape}")
        return u
