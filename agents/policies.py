"""The linear Gaussian policy of NPG and GNPG. This module's path is part of the `model.zip` format."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cclqr_gym.policy import NumpyPolicy
from cclqr_gym.validation import Array


class LinearPolicy(NumpyPolicy):
    """u ~ N(-Kx + offset, exploration·exploration'), clipped to the actuators' limits."""

    K: torch.Tensor
    offset: torch.Tensor
    exploration: torch.Tensor
    limits: torch.Tensor

    def __init__(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any], **options: Any) -> None:
        super().__init__(observation_space, action_space, **options)
        n, m = spaces.flatdim(observation_space), spaces.flatdim(action_space)
        for name, shape in (("K", (m, n)), ("offset", (m,)), ("exploration", (m, m)), ("limits", (2, m))):
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.assign(limits=np.array([[-np.inf], [np.inf]]))

    def assign(self, **values: Array | None) -> None:
        """Set any of K, offset, exploration and limits."""
        for name, value in values.items():
            if value is not None:
                getattr(self, name).numpy()[...] = value

    def act(self, x: Array, deterministic: bool) -> Array:
        u = self.offset.numpy() - x @ self.K.numpy().T
        if not deterministic:
            u = u + (torch.randn(u.shape, dtype=torch.float64) @ self.exploration.T).numpy()
        return np.clip(u, *self.limits.numpy())
