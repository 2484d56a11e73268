"""The linear Gaussian policy of NPG and GNPG."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cclqr_gym import Controller
from cclqr_gym.core.api import public
from cclqr_gym.core.policy import NumpyPolicy
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import limit_table


@public("cclqr_gym.agents")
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
        assign(self, limits=np.array([[-np.inf], [np.inf]]))

    @property
    def controller(self) -> Controller:
        """The policy without its exploration."""
        return as_controller(self.K.numpy(), self.offset.numpy(), self.limits.numpy())

    def act(self, x: Array, deterministic: bool) -> Array:
        u = self.offset.numpy() - x @ self.K.numpy().T
        if not deterministic:
            u = u + (torch.randn(u.shape, dtype=torch.float64) @ self.exploration.T).numpy()
        return np.clip(u, *self.limits.numpy())


def assign(module: torch.nn.Module, **values: Any) -> None:
    """Set those of a module's buffers whose values are given."""
    for name, value in values.items():
        if value is not None:
            getattr(module, name).numpy()[...] = value


def as_controller(K: Array, offset: Array, limits: Array) -> Controller:
    """A policy's law, whose limits are infinite if it has none."""
    return Controller(K, offset, input_limit=limit_table(limits) if np.isfinite(limits).all() else None)
