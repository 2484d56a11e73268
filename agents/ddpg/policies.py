"""A purely linear actor and the paper's critic, for SB3's DDPG."""

from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.td3.policies import Actor, TD3Policy
from torch import nn

from cclqr_gym import Controller, Filter, InputError
from cclqr_gym.agents.common.estimation.mlp_critic import HIDDEN
from cclqr_gym.agents.common.policies import as_controller, assign, window
from cclqr_gym.core.api import public
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.policy import LinearLaw, LinearModule, refuse_recording

FIRST_SQUARES = 0.3  # the size of their weights, at which they start about as large as the scaled rewards


class Coordinates(nn.Module):
    """The coordinates that both networks work in: whitened states, and inputs as departures from a recent actor.

    u = offset - Kx + unit·residual, with z = [white·(x - target); affine].
    """

    K: torch.Tensor
    offset: torch.Tensor
    target: torch.Tensor
    white: torch.Tensor
    affine: torch.Tensor
    unit: torch.Tensor
    box: torch.Tensor  # the action space, which SB3 scales to [-1, 1]
    limits: torch.Tensor

    def __init__(self, n: int, action_space: spaces.Box) -> None:
        super().__init__()
        m = action_space.shape[0]
        shapes = {"K": (m, n), "offset": (m,), "target": (n,), "white": (n, n), "affine": (1,), "unit": (m,)}
        for name, shape in (shapes | {"box": (2, m), "limits": (2, m)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        assign(self, unit=1, box=[action_space.low, action_space.high], limits=[[-np.inf], [np.inf]])

    def z(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([(x - self.target) @ self.white.T, self.affine.expand(len(x), 1)], dim=1).float()

    def action(self, x: torch.Tensor, residual: torch.Tensor) -> torch.Tensor:
        u = self.offset - x.double() @ self.K.T + self.unit * residual
        return (2 * (u - self.box[0]) / (self.box[1] - self.box[0]) - 1).float()

    def residual(self, x: torch.Tensor, action: torch.Tensor) -> torch.Tensor:
        u = self.box[0] + (action + 1) * (self.box[1] - self.box[0]) / 2
        return ((u - self.offset + x.double() @ self.K.T) / self.unit).float()


class LinearActor(Actor):
    """One matrix, with neither the bias nor the tanh of SB3's actor."""

    frame: Coordinates

    def forward(self, obs: torch.Tensor) -> torch.Tensor:
        return self.frame.action(obs, self.mu(self.frame.z(obs)))


class NormalisedCritic(ContinuousCritic):
    """Q(z, residual), whose inputs have unit size whatever the plant's units.

    It is the network less a sum of `squares`. Ten tanh units cannot make a quadratic of six inputs, and their
    error would bias the actor.
    """

    frame: Coordinates
    squares: nn.Linear | None

    def forward(self, obs: torch.Tensor, actions: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return (self.q1_forward(obs, actions),)

    def q1_forward(self, obs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        inputs = torch.cat([self.frame.z(obs)[:, :-1], self.frame.residual(obs, actions)], dim=1)
        value = self.q_networks[0](inputs)
        return value if self.squares is None else value - self.squares(inputs).square().sum(dim=1, keepdim=True)

    def first_layers(self) -> list[nn.Linear]:
        network = next(layer for layer in self.q_networks[0].modules() if isinstance(layer, nn.Linear))
        return [network] if self.squares is None else [network, self.squares]


@public("cclqr_gym.agents")
class LinearDDPGPolicy(TD3Policy):
    """u = -Kx + offset, with a (10, 50) tanh critic, and if `quadratic` a sum of squares beside it.

    With a `history`, x is the observation and a window of the past. Called as a module, it is SB3's actor: it takes all
    of x, and gives an action that is scaled to the action space and not clipped. For an export, see `as_module`.
    """

    history = 0

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Box,
        lr_schedule: Schedule,
        *,
        quadratic: bool = False,
        history: int = 0,
        **options: Any,
    ) -> None:
        self.quadratic = quadratic  # neither the paper's critic nor the first release's has squares
        self.history = history
        layers = options.get("net_arch") or {"pi": [], "qf": list(HIDDEN)}
        if not isinstance(layers, dict) or layers.get("pi"):
            raise InputError('the actor is one matrix, so give net_arch={"pi": [], "qf": [64, 64]} to size the critic')
        if options.get("n_critics", 1) != 1:
            raise InputError("DDPG has one critic, so leave n_critics out")
        if options.get("features_extractor_class", FlattenExtractor) is not FlattenExtractor:
            raise InputError(
                "the actor and the critic take the observation itself, so leave the features extractor out"
            )
        defaults = {"activation_fn": nn.Tanh} | (
            {} if "optimizer_class" in options else {"optimizer_kwargs": {"fused": True}}
        )
        options = defaults | options | {"net_arch": {"pi": [], "qf": layers.get("qf", list(HIDDEN))}, "n_critics": 1}
        super().__init__(observation_space, action_space, lr_schedule, **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"quadratic": self.quadratic, "history": self.history}

    def _build(self, lr_schedule: Schedule) -> None:
        assert isinstance(self.action_space, spaces.Box)
        self.frame = Coordinates(spaces.flatdim(self.observation_space), self.action_space)
        super()._build(lr_schedule)

    def make_actor(self, features_extractor: Any = None) -> Actor:
        actor = LinearActor(**self._update_features_extractor(self.actor_kwargs, features_extractor))
        m, n = self.frame.K.shape
        actor.frame, actor.mu = self.frame, nn.Sequential(nn.Linear(n + 1, m, bias=False))
        nn.init.zeros_(next(actor.mu.parameters()))
        return actor

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        critic = NormalisedCritic(**self._update_features_extractor(self.critic_kwargs, features_extractor))
        critic.frame, critic.squares, size = self.frame, None, sum(self.frame.K.shape)
        if self.quadratic:
            critic.squares = nn.Linear(size, 2 * size)
            nn.init.normal_(critic.squares.weight, std=FIRST_SQUARES / size)
        return critic

    def set_training_mode(self, mode: bool) -> None:
        self.training = mode
        if self.activation_fn is not nn.Tanh:  # tanh has no modes, and the walk through the layers is slow
            super().set_training_mode(mode)

    @property
    def theta(self) -> Array:
        """A view of the actor's parameters."""
        return next(self.actor.mu.parameters()).detach().numpy()

    def law(self) -> tuple[Array, Array]:
        """K and offset of u = -Kx + offset."""
        frame = self.frame
        scaled = frame.unit.numpy()[:, None] * self.theta
        change = scaled[:, :-1] @ frame.white.numpy()
        offset = frame.offset.numpy() - change @ frame.target.numpy() + scaled[:, -1] * frame.affine.numpy()
        return frame.K.numpy() - change, offset

    def recentre(self) -> Array:
        """Measure inputs from the present actor, and return its parameters, which become zero. No output changes.

        Measured from the start, an input is nearly a function of the state. The critic then takes its own error in
        the state's value for an effect of the input, and the actor settles in the wrong place.
        """
        theta, (K, offset) = self.theta.copy(), self.law()
        assign(self.frame, K=K, offset=offset)
        shift, n = torch.from_numpy(theta), K.shape[1]
        with torch.no_grad():
            for actor in (self.actor, self.actor_target):
                next(actor.mu.parameters()).sub_(shift)
            critics = cast(list[NormalisedCritic], [self.critic, self.critic_target])
            for layer in (layer for critic in critics for layer in critic.first_layers()):
                moved = layer.weight[:, n:] @ shift
                layer.weight[:, :n] += moved[:, :n]
                layer.bias.add_(moved[:, n] * self.frame.affine.float())
        return theta

    def in_frame(self, change: Array) -> Array:
        """The change of the parameters that adds change·[x - target; 1] to the input."""
        in_frame = np.column_stack([change[:, :-1] @ np.linalg.pinv(self.frame.white.numpy()), change[:, -1]])
        return in_frame / self.frame.unit.numpy()[:, None]

    @property
    def filter(self) -> Filter | None:
        """The window's memory, if there is one."""
        return window(self.history, self.frame.target.numpy(), len(self.frame.K)) if self.history else None

    @property
    def controller(self) -> Controller:
        return as_controller(*self.law(), self.frame.limits.numpy(), self.filter)

    def as_module(self) -> LinearModule:
        """The policy as a plain torch module in the plant's units, which can be exported with its memory."""
        return LinearModule(LinearLaw.of(self.controller), self.filter)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        refuse_recording()
        # Directly, since SB3's detour through single precision and [-1, 1] would not map 0 to 0.
        return self.controller.predict(observation, state, episode_start)
