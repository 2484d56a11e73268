"""The linear Gaussian policy of NPG and GNPG."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cclqr_gym import Controller, Filter
from cclqr_gym.core.api import public
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.policy import LinearLaw, NumpyPolicy
from cclqr_gym.problem.arguments import limit_table


@public("cclqr_gym.agents")
class LinearPolicy(NumpyPolicy):
    """u ~ N(-Kx + offset, exploration·exploration'), clipped to the actuators' limits.

    x is the observation and, with a `history`, a window of that many past observations and actions.
    """

    K: torch.Tensor
    offset: torch.Tensor
    exploration: torch.Tensor
    limits: torch.Tensor
    target: torch.Tensor  # x at the set point, if there is a window

    def __init__(
        self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any], *, history: int = 0, **options: Any
    ) -> None:
        super().__init__(observation_space, action_space, **options)
        self.history, m = history, spaces.flatdim(action_space)
        n = (history + 1) * spaces.flatdim(observation_space) + history * m
        shapes = {"K": (m, n), "offset": (m,), "exploration": (m, m), "limits": (2, m)}
        for name, shape in (shapes | ({"target": (n,)} if history else {})).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        assign(self, limits=np.array([[-np.inf], [np.inf]]))

    @property
    def filter(self) -> Filter | None:
        return window(self.history, self.target.numpy(), len(self.K)) if self.history else None

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"history": self.history}

    @property
    def controller(self) -> Controller:
        """The policy without its exploration."""
        return as_controller(self.K.numpy(), self.offset.numpy(), self.limits.numpy(), self.filter)

    def act(self, x: Array, deterministic: bool) -> Array:
        u = self.offset.numpy() - x @ self.K.numpy().T
        if not deterministic:
            u = u + (torch.randn(u.shape, dtype=torch.float64) @ self.exploration.T).numpy()
        return np.clip(u, *self.limits.numpy())

    def _linear_law(self) -> LinearLaw:
        return LinearLaw(self.K, self.offset, self.limits)

    def _has_memory(self) -> bool:
        return self.history > 0  # `filter` reads a buffer's values, which an export hides


def assign(module: torch.nn.Module, **values: Any) -> None:
    """Set those of a module's buffers whose values are given."""
    for name, value in values.items():
        if value is not None:
            getattr(module, name).numpy()[...] = value


def as_controller(K: Array, offset: Array, limits: Array, memory: Filter | None) -> Controller:
    """A policy's law, whose limits are infinite if it has none."""
    return Controller(K, offset, input_limit=limit_table(limits) if np.isfinite(limits).all() else None, filter=memory)


def window(history: int, target: Array, m: int) -> Filter:
    """The memory of a policy with m inputs, from its [observation; window] at the set point."""
    return _window(history, tuple(target[: (len(target) - history * m) // (history + 1)]), tuple(target[-m:]))


@lru_cache(maxsize=8)
def _window(history: int, observation: tuple[float, ...], input: tuple[float, ...]) -> Filter:
    return Filter.window(history, np.array(observation), np.array(input))
