"""How far a loop is from instability, in the classical terms: one input's path is changed at a time."""

from dataclasses import dataclass

import numpy as np
import scipy

from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

# Frequencies: this many spaced evenly, as many spaced by ratio down to the lowest, and these around each pole,
# in units of its distance from the unit circle, which is the width of its resonance.
FREQUENCIES, LOWEST, AROUND = 1500, 1e-7, np.linspace(-4, 4, 33)


@dataclass(frozen=True)
class Margins:
    """The loop stays stable while any one input's effect is between `gain[0]` and `gain[1]` times the model's, or is
    late by less than `phase` degrees. `modulus` is the least distance of a Nyquist curve from -1.
    """

    gain: tuple[float, float]
    phase: float
    modulus: float


def margins(problem: Problem, controller: Controller) -> Margins:
    """Those of a stable loop. The change is in the plant: the controller's memory sees the inputs as commanded."""
    loop = closed_loop(problem, controller)
    assert loop is not None
    effect = np.pad(problem.plant.B, ((0, loop.plant.n - problem.plant.n), (0, 0)))
    balanced, (scale, _) = scipy.linalg.matrix_balance(loop.closed, permute=False, separate=True)
    T, U = scipy.linalg.schur(balanced, output="complex")
    poles = np.diag(T)
    near = np.abs(np.angle(poles))[:, None] + (1 - np.abs(poles))[:, None] * AROUND
    angles = np.r_[np.linspace(0, np.pi, FREQUENCIES), np.geomspace(LOWEST, np.pi, FREQUENCIES), near.ravel()]
    z = np.exp(1j * np.unique(np.clip(angles, 0, np.pi)))
    low, high, phase, peak = 0.0, np.inf, 180.0, 0.0
    for drives, reads in zip((U.conj().T @ (effect / scale[:, None])).T, -loop.K * scale @ U, strict=True):
        x = np.zeros((len(T), len(z)), complex)
        for i in reversed(range(len(T))):
            x[i] = (drives[i] + T[i, i + 1 :] @ x[i + 1 :]) / (z - poles[i])
        # t leads from a signal that is added to the input back to the command. A factor k is critical at t = 1/(k - 1).
        t = reads @ x
        real = np.r_[t[[0, -1]], _crossings(t, t.imag)].real
        high = min(high, 1 + 1 / real.max()) if real.max() > 0 else high
        low = max(low, 1 + 1 / real.min()) if real.min() < 0 else low
        phase = np.degrees(np.abs(np.angle(1 + 1 / _crossings(t, t.real + 0.5)))).min(initial=phase)
        peak = max(peak, np.abs(1 + t).max())
    return Margins((float(low), float(high)), float(phase), float(1 / peak))


def _crossings(values: Array, level: Array) -> Array:
    """The values, interpolated, at which the level changes sign."""
    at = np.flatnonzero(level[:-1] * level[1:] < 0)
    return values[at] + (values[at + 1] - values[at]) * level[at] / (level[at] - level[at + 1])
