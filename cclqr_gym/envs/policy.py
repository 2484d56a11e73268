"""A base for Stable-Baselines3 policies that act through NumPy."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.filter import Filter


class NumpyPolicy(BasePolicy):
    """A policy defined by `act`. Unlike SB3's own, it keeps double precision and does its own clipping."""

    @property
    def filter(self) -> Filter | None:
        """The policy's memory, if it has one. Its state is what `predict` takes and returns."""
        return None

    @abstractmethod
    def act(self, known: Array, deterministic: bool) -> Array:
        """A row of inputs for each row of [reading, memory]."""

    def advance(self, z: Array, y: Array, u: Array) -> Array:
        """The memory after a step."""
        assert self.filter is not None
        return self.filter.advance(z, y, u)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        if isinstance(observation, tuple) and isinstance(observation[-1], dict):
            raise InputError("predict takes the observation alone, but found reset's (observation, info)")
        x, shape = np.asarray(observation, dtype=float), self.observation_space.shape or ()
        if shape not in (x.shape, x.shape[1:]):
            raise InputError(f"an observation must have shape {shape}, but found {x.shape}")
        if not np.isfinite(x).all():
            raise InputError("the observation must be finite, but contains NaN or infinity")
        batch = x.shape[: x.ndim - len(shape)]
        y = x.reshape(-1, int(np.prod(shape)))
        if (memory := self.filter) is None:
            u = self.act(y, deterministic)
        else:
            z = memory.resumed(state, episode_start, batch).reshape(len(y), -1)
            u = self.act(np.hstack([y, z]), deterministic)
            state = self.advance(z, y, u).reshape(*batch, -1)
        return u.reshape(batch + (self.action_space.shape or ())), state

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        return torch.as_tensor(self.predict(observation.cpu().numpy(), deterministic=deterministic)[0])

    def forward(self, observation: torch.Tensor, deterministic: bool = False) -> torch.Tensor:
        return self._predict(observation, deterministic)
