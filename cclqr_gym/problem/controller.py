"""The deliverable: u = -Kx + offset, and its file `controller.json`."""

import difflib
from collections.abc import Sequence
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

from .definition import Problem, input_bounds, limit_table

FORMAT = 1


@public("cclqr_gym")
class Controller(check.Frozen):
    """The feedback u = -Kx + offset, clipped to `input_limit`, in the problem's own units."""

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
    ) -> None:
        self.K = check.matrix("K", np.atleast_2d(check.array("K", K)), None, None)
        m, n = self.K.shape
        self.offset = check.vector("offset", offset, m, repeat=True)
        self.input_limit = input_bounds(input_limit, m)
        self.states = check.names("states", states, n, "x")
        self.inputs = check.names("inputs", inputs, m, "u")
        self.dt = None if dt is None else check.number("dt", dt)
        self.time_unit = None if time_unit is None else str(time_unit)

    @classmethod
    def for_problem(cls, problem: Problem, K: ArrayLike, offset: ArrayLike | None = None) -> "Controller":
        """A controller with the problem's names and limits. With no offset it is linear about the set point."""
        K = check.matrix("K", K, problem.m, problem.n)
        return cls(
            K,
            problem.linear_offset(K) if offset is None else offset,
            input_limit=None if problem.input_limit is None else limit_table(problem.input_limit),
            states=problem.states,
            inputs=problem.inputs,
            dt=problem.dt,
            time_unit=problem.time_unit,
        )

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """The input for a state, or for each row of states, and None: the signature of an SB3 model."""
        x = np.asarray(observation, dtype=float)
        if x.shape[-1:] != self.K.shape[1:]:
            raise InputError(f"the controller takes {self.K.shape[1]} states, but found shape {x.shape}")
        u = self.offset - x @ self.K.T
        return (u if self.input_limit is None else np.clip(u, *self.input_limit)), None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the controller as JSON."""
        write_json(Path(path), self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """The content of `controller.json`."""
        limit = None if self.input_limit is None else limit_table(self.input_limit)
        law = {"format": FORMAT, "law": "u = -K x + offset", "K": self.K, "offset": self.offset}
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
        keys = ("K", "offset", "input_limit", "states", "inputs", "dt", "time_unit")
        for key in content.keys() - set(keys):
            if near := difflib.get_close_matches(key, keys, n=1, cutoff=0.8):
                raise InputError(f"{file} has the unknown key {key!r}; did you mean {near[0]!r}?")
        try:
            return cls(**{key: content[key] for key in keys if key in content})
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"time_unit": None} | state)  # one that the first release pickled lacks it

    def __repr__(self) -> str:
        return f"Controller(K={self.K.round(6).tolist()}, offset={self.offset.round(6).tolist()})"
