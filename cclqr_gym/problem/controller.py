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
    ) -> None:
        self.K = check.matrix("K", np.atleast_2d(check.array("K", K)), None, None)
        m, n = self.K.shape
        self.offset = check.vector("offset", offset, m, repeat=True)
        self.input_limit = None if input_limit is None else input_bounds(input_limit, m)
        self.states = check.names("states", states, n, "x")
        self.inputs = check.names("inputs", inputs, m, "u")
        self.dt = None if dt is None else check.number("dt", dt)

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
        limit = None if self.input_limit is None else limit_table(self.input_limit)
        law = {"format": FORMAT, "law": "u = -K x + offset", "K": self.K, "offset": self.offset}
        names = {"states": self.states, "inputs": self.inputs, "dt": self.dt}
        write_json(Path(path), law | {"input_limit": limit} | names)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Controller":
        """Read a `controller.json`, or the one in a run folder."""
        file = Path(path) / "controller.json" if Path(path).is_dir() else Path(path)
        content = read_json(file, FORMAT, ("K", "offset"))
        keys = ("K", "offset", "input_limit", "states", "inputs", "dt")
        for key in content.keys() - set(keys):
            if near := difflib.get_close_matches(key, keys, n=1, cutoff=0.8):
                raise InputError(f"{file} has the unknown key {key!r}; did you mean {near[0]!r}?")
        try:
            return cls(**{key: content[key] for key in keys if key in content})
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    def __repr__(self) -> str:
        return f"Controller(K={self.K.round(6).tolist()}, offset={self.offset.round(6).tolist()})"
