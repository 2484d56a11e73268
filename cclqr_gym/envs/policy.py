"""A base for Stable-Baselines3 policies that act through NumPy, and the torch module of a linear one."""

import inspect
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.filter import KEYS, Filter, Handover

NOT_LINEAR = "{} computes its actions in NumPy, which torch cannot trace. Only a linear policy can be exported"
HAS_MEMORY = (
    "this policy has memory, which an export of it would lose. Export policy.as_module() instead: "
    "it takes (observation, state) and returns (action, state)"
)


class LinearLaw(NamedTuple):
    """u = offset - Kx, clipped between the two rows of `limits`."""

    K: torch.Tensor
    offset: torch.Tensor
    limits: torch.Tensor

    @classmethod
    def of(cls, controller: Controller) -> "LinearLaw":
        """A controller's law, on its [measurement; memory]."""
        limits = controller.input_limit
        if limits is None:
            limits = np.outer([-np.inf, np.inf], np.ones(len(controller.K)))
        return cls(torch.tensor(controller.K), torch.tensor(controller.offset), torch.tensor(limits))

    def apply(self, known: torch.Tensor) -> torch.Tensor:
        """The input for one x, or for each row of them."""
        u = self.offset - known.to(self.K.dtype) @ self.K.T
        return torch.minimum(torch.maximum(u, self.limits[0]), self.limits[1])


class LinearModule(torch.nn.Module):
    """A copy of a linear policy in torch's operations alone, without exploration. Observations are vectors.

    It maps an observation to an action or, with memory, (observation, state) to (action, state). An episode's first
    state is `initial_state`, repeated for each row of a batch. It computes in double precision until `float()`.
    """

    K: torch.Tensor
    offset: torch.Tensor
    limits: torch.Tensor
    F: torch.Tensor
    G: torch.Tensor
    H: torch.Tensor
    drift: torch.Tensor
    dead_zone: torch.Tensor
    push: torch.Tensor
    initial_state: torch.Tensor | None

    def __init__(self, law: LinearLaw, memory: Filter | None) -> None:
        super().__init__()
        for name, value in law._asdict().items():
            self.register_buffer(name, value.clone())
        for key in KEYS:
            value = None if memory is None else torch.tensor(getattr(memory, key))
            self.register_buffer("initial_state" if key == "start" else key, value)
        self.handover = None if memory is None else memory.handover
        for key in () if self.handover is None else ("dead_zone", "push"):
            self.register_buffer(key, torch.tensor(getattr(self.handover, key)))
        self.eval()

    def forward(self, observation: torch.Tensor, state: torch.Tensor | None = None) -> Any:
        law = LinearLaw(self.K, self.offset, self.limits)
        if self.initial_state is None:
            return law.apply(observation)
        if state is None:
            raise InputError("this policy has memory, so give (observation, state). The first state is initial_state")
        y, z = observation.to(self.K.dtype), state.to(self.K.dtype)
        u = law.apply(torch.cat([y, z], dim=-1))
        following = z @ self.F.T + y @ self.G.T + u @ self.H.T + self.drift
        return u, following if self.handover is None else self._handed_over(self.handover, following, z, y, u)

    def _handed_over(
        self, handover: Handover, following: torch.Tensor, z: torch.Tensor, y: torch.Tensor, u: torch.Tensor
    ) -> torch.Tensor:
        """What `Filter.advance` makes of the `following` state."""
        side = (u >= self.limits[1]).to(u.dtype) - (u <= self.limits[0]).to(u.dtype)
        pushes = z[..., handover.shares] @ self.push.T
        beyond = self.offset - torch.cat([y, z], dim=-1) @ self.K.T - u
        moved = (
            following + side.abs() * torch.minimum(torch.maximum(beyond, -self.dead_zone), self.dead_zone) @ self.H.T
        )
        is_blocked = (side * pushes > 0).to(u.dtype).amax(dim=-1, keepdim=True)
        timer = torch.maximum(z[..., handover.timer, None] - handover.pace, is_blocked)
        shares = moved[..., handover.shares] + handover.rate * (1 - (1 - timer) ** 4) * z[..., handover.shares]
        return torch.cat([following[..., : handover.first], shares, timer, moved[..., handover.timer + 1 :]], dim=-1)


class NumpyPolicy(BasePolicy):
    """A policy defined by `act`. Unlike SB3's own, it keeps double precision and does its own clipping.

    `torch.jit.trace`, `torch.export` and ONNX export give a linear one without its exploration, and refuse any other.
    """

    @property
    def filter(self) -> Filter | None:
        """The policy's memory, if it has one. Its state is what `predict` takes and returns."""
        return None

    @abstractmethod
    def act(self, known: Array, deterministic: bool) -> Array:
        """A row of inputs for each row of [measurement, memory]."""

    def advance(self, z: Array, y: Array, u: Array) -> Array:
        """The memory after a step."""
        assert self.filter is not None
        return self.filter.advance(z, y, u)

    def as_module(self) -> LinearModule:
        """The policy as a plain torch module, which can be exported with its memory."""
        return LinearModule(self._linear_law(), self.filter)

    def _linear_law(self) -> LinearLaw:
        """`act` without exploration, in torch."""
        raise InputError(NOT_LINEAR.format(type(self).__name__))

    def _has_memory(self) -> bool:
        return self.filter is not None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        x = self._checked(observation)
        batch = x.shape[: x.ndim - len(self.observation_space.shape or ())]
        u, state = self._decide(x.reshape(*batch, -1), state, episode_start, deterministic)
        return u.reshape(batch + (self.action_space.shape or ())), state

    def _checked(self, observation: Any) -> Array:
        refuse_recording()
        if isinstance(observation, tuple) and isinstance(observation[-1], dict):
            raise InputError("predict takes the observation alone, but found reset's (observation, info)")
        x, shape = np.asarray(observation, dtype=float), self.observation_space.shape or ()
        if shape not in (x.shape, x.shape[1:]):
            raise InputError(f"an observation must have shape {shape}, but found {x.shape}")
        if not np.isfinite(x).all():
            raise InputError("the observation must be finite, but contains NaN or infinity")
        return x

    def _decide(self, measurements: Array, state: Any, episode_start: Any, deterministic: bool) -> tuple[Array, Any]:
        """The input and the next state, for one measurement or for each row of them."""
        batch, y = measurements.shape[:-1], np.atleast_2d(measurements)
        if (memory := self.filter) is None:
            return self.act(y, deterministic).reshape(*batch, -1), state
        z = memory.resumed(state, episode_start, batch).reshape(len(y), -1)
        u = self.act(np.hstack([y, z]), deterministic)
        return u.reshape(*batch, -1), self.advance(z, y, u).reshape(*batch, -1)

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        if _is_recording():
            return self._recorded(observation)
        deterministic = deterministic or _is_checking_trace()
        return torch.as_tensor(self.predict(observation.cpu().numpy(), deterministic=deterministic)[0])

    def _recorded(self, observation: torch.Tensor) -> torch.Tensor:
        law = self._linear_law()
        if self._has_memory():
            raise InputError(HAS_MEMORY)
        # Vectors are not reshaped, so that their trace takes any batch, or none.
        inputs, outputs = self.observation_space.shape or (), self.action_space.shape or ()
        if len(inputs) != 1:
            observation = observation.flatten(-len(inputs)) if inputs else observation.unsqueeze(-1)
        u = law.apply(observation)
        return u if len(outputs) == 1 else u.reshape(*u.shape[:-1], *outputs)

    def forward(self, observation: torch.Tensor, deterministic: bool = False) -> torch.Tensor:
        return self._predict(observation, deterministic)


def refuse_recording() -> None:
    """For a `predict`, whose result torch would record as a constant."""
    if _is_recording():
        raise InputError("predict works in NumPy, which torch cannot trace or export. Use policy.as_module()")


def _is_recording() -> bool:
    """Whether torch is tracing or exporting. Its older releases do not tell an export from `torch.compile`."""
    return torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)()


def _is_checking_trace() -> bool:
    """Whether `torch.jit.trace` is comparing its trace with the policy, where exploration would be a false alarm."""
    frame = None if torch.compiler.is_compiling() else inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_check_trace":
        frame = frame.f_back
    return frame is not None
