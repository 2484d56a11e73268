"""A base for Stable-Baselines3 policies that act through NumPy."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from .errors import InputError
from .validation import Array


class NumpyPolicy(BasePolicy):
    """A policy defined by `act`. Unlike SB3's own, it keeps double precision and does its own clipping."""

    @abstractmethod
    def act(self, x: Array, deterministic: bool) -> Array:
        """A row of inputs for each row of states."""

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
        u = self.act(x.reshape(-1, int(np.prod(shape))), deterministic)
        return u.reshape(batch + (self.action_space.shape or ())), state

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        return torch.as_tensor(self.predict(observation.cpu().numpy(), deterministic=deterministic)[0])

    def forward(self, observation: torch.Tensor, deterministic: bool = False) -> torch.Tensor:
        return self._predict(observation, deterministic)
