"""The paper's critic: a (10, 50) tanh network, trained by normalised Gauss-Newton steps."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
import torch

from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.batch import Batch

from .advantages import Critic, advantages

HIDDEN = (10, 50)  # the paper's
STEP_SIZE = 0.005  # the paper's α_c: the mean squared change of the scaled values in one step
MAX_NEWTON_SHARE = 0.5  # a full step reaches the minimum of the quadratic model, which is only a model
DAMPING = 0.01  # the Gauss-Newton matrix is singular, since many weights give the same values
SCALE_RATE = 0.1  # the scale follows the targets slowly, so that the weights can keep up
GRADIENT_SAMPLES = 8192  # more hardly improve a step this short
# The Gauss-Newton matrix is most of the work, and changes slowly: it is a running mean, renewed now and then.
MATRIX_SAMPLES, MATRIX_PERIOD = 2048, 16
CHUNK = 2048  # columns whose hidden layers fit in the processor's cache


@public(PARTS)
@dataclass(eq=False)
class MLPCritic(Critic):
    """The paper's network of (10, 50) tanh units, which takes one normalised Gauss-Newton step for each batch.

    Its targets are GAE's, and a step is at most half of Newton's. If it is `printed`, the targets are the discounted
    returns and no step is cut short. V(z) = scale·network(z). With `standardise` the scale follows the targets'
    standard deviation, which runs into the thousands; without, a step moves the values by 0.07 of the reward's unit.
    """

    printed: bool = False
    standardise: bool = True
    _: KW_ONLY
    phi: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    gauss_newton: Array = field(default_factory=lambda: np.zeros(0), repr=False)  # the matrix's lower triangle
    scale: float = field(default=0.0, repr=False)
    updates: int = field(default=0, repr=False)

    def reset(self, states: int, seed: int) -> None:
        rng = torch.Generator().manual_seed(seed)
        layers = [torch.randn(shape, generator=rng) / shape[1] ** 0.5 for shape in _shapes(states)]
        layers[-1].zero_()
        self.phi, self.scale, self.updates = torch.cat([layer.ravel() for layer in layers]).numpy(), 0.0, 0

    def predict(self, z: Array) -> Array:
        layers = self._layers(len(z))
        values = [_forward(layers, part)[-1][0] for part in torch.from_numpy(z).split(CHUNK, dim=1)]
        return torch.cat(values).numpy() * np.float32(self.scale)

    def fit(self, batch: Batch, rewards: Array, gamma: float, eta: float) -> Array:
        """φ ← φ - sqrt(α_c / s'H⁻¹s) H⁻¹s, for the gradient s and Gauss-Newton matrix H of the squared error."""
        if self.printed and not batch.rollout.terminated.any():  # the paper's values are of rewards less their mean
            rewards = rewards - rewards.mean()
        advantage, values = advantages(batch, rewards, self.predict, gamma, eta)
        errors = advantages(batch, rewards, self.predict, gamma, 1.0)[0] if self.printed else advantage
        std = float((values + errors).std(dtype=float)) or 1.0 if self.standardise else 1.0
        self.scale = std if self.updates == 0 else (1 - SCALE_RATE) * self.scale + SCALE_RATE * std
        chosen = slice(None, None, max(1, batch.size // GRADIENT_SAMPLES) | 1)  # odd, to visit every copy
        z = torch.from_numpy(batch.z[:, chosen].copy())
        if self.updates % MATRIX_PERIOD == 0 or self.updates < MATRIX_PERIOD:
            self._renew_matrix(z[:, :: max(1, z.shape[1] // MATRIX_SAMPLES)])
        weights = torch.from_numpy(-errors[chosen] / np.float32(self.scale * z.shape[1]))
        s = torch.cat([((slope * weights) @ inputs.T).ravel() for slope, inputs in self._jacobian_factors(z)])
        direction = torch.cholesky_solve(s[:, None].double(), self._cholesky)[:, 0].float()
        step_size = float(STEP_SIZE / (s @ direction).clamp(min=1e-30)) ** 0.5
        self.phi = self.phi - (min(step_size, np.inf if self.printed else MAX_NEWTON_SHARE) * direction).numpy()
        self.updates += 1
        return advantage

    def _renew_matrix(self, z: torch.Tensor) -> None:
        jacobian = torch.cat([(slope[:, None] * inputs).flatten(0, 1) for slope, inputs in self._jacobian_factors(z)])
        latest = (jacobian @ jacobian.T / z.shape[1]).numpy()[np.tri(len(self.phi), dtype=bool)]
        self.gauss_newton = latest if self.updates == 0 else (self.gauss_newton + latest) / 2
        vars(self).pop("_cholesky", None)

    @cached_property
    def _cholesky(self) -> torch.Tensor:
        size = len(self.phi)
        lower = np.zeros((size, size))
        lower[np.tri(size, dtype=bool)] = self.gauss_newton
        return torch.linalg.cholesky(torch.from_numpy(lower) + DAMPING * torch.eye(size))

    def _layers(self, n: int) -> list[torch.Tensor]:
        """φ as each layer's weights, with its biases in the last column."""
        shapes = _shapes(n)
        parts = torch.tensor(self.phi).split([rows * columns for rows, columns in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _jacobian_factors(self, z: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each layer, ∂V by its sums and its inputs with a 1. Their outer product is a sample's Jacobian."""
        layers = self._layers(len(z))
        activations, ones = _forward(layers, z), torch.ones(1, z.shape[1])
        slopes = [ones]
        for layer, hidden in zip(layers[:0:-1], activations[-2:0:-1], strict=True):
            slopes.insert(0, layer[:, :-1].T @ slopes[0] * (1 - hidden**2))
        return [(slope, torch.cat([inputs, ones])) for slope, inputs in zip(slopes, activations, strict=False)]


def _shapes(n: int) -> list[tuple[int, int]]:
    return [(HIDDEN[0], n + 1), (HIDDEN[1], HIDDEN[0] + 1), (1, HIDDEN[1] + 1)]


def _forward(layers: list[torch.Tensor], z: torch.Tensor) -> list[torch.Tensor]:
    activations = [z]
    for layer in layers[:-1]:
        # tanh(s) = 2·sigmoid(2s) - 1, which torch computes several times faster.
        doubled = torch.addmm(layer[:, -1:], layer[:, :-1], activations[-1], beta=2, alpha=2)
        activations.append(doubled.sigmoid_().mul_(2).sub_(1))
    return [*activations, torch.addmm(layers[-1][:, -1:], layers[-1][:, :-1], activations[-1])]
