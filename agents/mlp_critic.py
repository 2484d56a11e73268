"""The paper's critic: a (10, 50) tanh network, trained by normalised Gauss-Newton steps."""

from typing import Any

import numpy as np
import torch

from cclqr_gym.validation import Array

from .batch import Batch, advantages

HIDDEN = (10, 50)
STEP_SIZE = 0.005  # the paper's α_c: the mean squared change of the scaled values in one step
DAMPING = 0.01
GRADIENT_SAMPLES = 8192
# The Gauss-Newton matrix is most of the work, and changes slowly: it is a running mean, renewed now and then.
MATRIX_SAMPLES, MATRIX_PERIOD = 2048, 16
CHUNK = 2048  # columns whose hidden layers fit in the processor's cache


class MLPCritic:
    """V(z) = scale·network(z). The scale follows the spread of the targets, which runs into the thousands."""

    eta = 0.9
    least_batch = 16384

    def __init__(self, n: int, seed: int) -> None:
        rng = torch.Generator().manual_seed(seed)
        self.shapes = [(HIDDEN[0], n + 1), (HIDDEN[1], HIDDEN[0] + 1), (1, HIDDEN[1] + 1)]
        layers = [torch.randn(shape, generator=rng) * 0.7 / shape[1] ** 0.5 for shape in self.shapes]
        layers[-1].zero_()
        self.phi = torch.cat([layer.ravel() for layer in layers])
        self.matrix = torch.zeros(len(self.phi), len(self.phi))
        self.scale, self.updates = 0.0, 0

    def predict(self, z: Array) -> Array:
        layers = self._layers()
        values = [self._forward(layers, part)[-1][0] for part in torch.from_numpy(z).split(CHUNK, dim=1)]
        return torch.cat(values).numpy() * np.float32(self.scale)

    def fit(self, batch: Batch, rewards: Array, gamma: float, eta: float) -> Array:
        """φ ← φ - sqrt(α_c / s'H⁻¹s) H⁻¹s, for the gradient s and Gauss-Newton matrix H of the squared error."""
        advantage, values = advantages(batch, rewards, self.predict, gamma, eta)
        spread = float((values + advantage).std()) or 1.0
        chosen = slice(None, None, max(1, batch.size // GRADIENT_SAMPLES) | 1)  # odd, to visit every copy
        z = torch.from_numpy(batch.z[:, chosen].copy())
        self.scale = spread if self.updates == 0 else 0.9 * self.scale + 0.1 * spread
        if self.updates % MATRIX_PERIOD == 0 or self.updates < MATRIX_PERIOD:
            self._renew_matrix(z[:, :: max(1, z.shape[1] // MATRIX_SAMPLES)])
        weights = torch.from_numpy(-advantage[chosen] / np.float32(self.scale * z.shape[1]))
        s = torch.cat([((slope * weights) @ inputs.T).ravel() for slope, inputs in self._sensitivities(z)])
        direction = torch.cholesky_solve(s[:, None].double(), self.cholesky)[:, 0].float()
        # A full step reaches the minimum of the quadratic model, so the step stops well short of it.
        self.phi = self.phi - min(float(STEP_SIZE / (s @ direction).clamp(min=1e-30)) ** 0.5, 0.5) * direction
        self.updates += 1
        return advantage

    def _renew_matrix(self, z: torch.Tensor) -> None:
        jacobian = torch.cat([(slope[:, None] * inputs).flatten(0, 1) for slope, inputs in self._sensitivities(z)])
        latest = jacobian @ jacobian.T / z.shape[1]
        self.matrix = latest if self.updates == 0 else (self.matrix + latest) / 2
        self._factorise()

    def _factorise(self) -> None:
        self.cholesky = torch.linalg.cholesky(self.matrix.double() + DAMPING * torch.eye(len(self.matrix)))

    def __getstate__(self) -> dict[str, Any]:
        # Plain arrays, and only the triangle of the matrix that is read: a sixth of the size.
        stored = {"phi": self.phi.numpy(), "matrix": self.matrix.numpy()[np.tril_indices(len(self.phi))]}
        return {key: value for key, value in vars(self).items() if key != "cholesky"} | stored

    def __setstate__(self, state: dict[str, Any]) -> None:
        size = len(state["phi"])
        vars(self).update(state, phi=torch.tensor(state["phi"]), matrix=torch.zeros(size, size))
        self.matrix.numpy()[np.tril_indices(size)] = state["matrix"]
        self._factorise()

    def _layers(self) -> list[torch.Tensor]:
        """Views of φ, as each layer's weights with its biases in the last column."""
        parts = self.phi.split([rows * columns for rows, columns in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _forward(self, layers: list[torch.Tensor], z: torch.Tensor) -> list[torch.Tensor]:
        activations = [z]
        for layer in layers[:-1]:
            # tanh(s) = 2·sigmoid(2s) - 1, which torch computes several times faster.
            doubled = torch.addmm(layer[:, -1:], layer[:, :-1], activations[-1], beta=2, alpha=2)
            activations.append(doubled.sigmoid_().mul_(2).sub_(1))
        return [*activations, torch.addmm(layers[-1][:, -1:], layers[-1][:, :-1], activations[-1])]

    def _sensitivities(self, z: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each layer, ∂V by its sums and its inputs with a 1. Their outer product is a sample's Jacobian."""
        layers = self._layers()
        activations, ones = self._forward(layers, z), torch.ones(1, z.shape[1])
        slopes = [ones]
        for layer, hidden in zip(layers[:0:-1], activations[-2:0:-1], strict=True):
            slopes.insert(0, layer[:, :-1].T @ slopes[0] * (1 - hidden**2))
        return [(slope, torch.cat([inputs, ones])) for slope, inputs in zip(slopes, activations, strict=False)]
